"""The `[storage]` table of a config file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from reelwright.section import Section


class StorageSettings(Section):
    """How results are stored. None of this changes a frame."""

    encryption: Literal["bucket-default", "AES256", "aws:kms"] = "bucket-default"
    """Server-side encryption of everything written to S3."""
    kms_key: str = ""
    """With `aws:kms`, the key's ID or alias; empty for the account's default key."""
    storage_class: Literal["STANDARD", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR"] = "STANDARD"
    """S3 class of masters and copies. Logs and checkpoints stay standard. For colder classes use `tag_masters`."""
    tag_masters: bool = False
    """Tag masters and copies `reelwright=master`, so that a lifecycle rule can choose them and spare our records."""
    part_mib: int = Field(16, ge=5, le=1024)
    """Size of the first parts of an upload. They grow with the file, to at most 1,024."""
    connections: int = Field(16, ge=1, le=64)
    """How many ranges or parts of one file travel to or from S3 at once."""
    patience_s: float = Field(120, ge=0, le=86400)
    """How long a request to S3 is tried again while the server is down or busy."""
    lease_s: float = Field(180, ge=1, le=86400)
    """How long a film stays reserved for a run on another machine that has stopped answering."""
    spool_gb: float = Field(32, ge=0)
    """Up to this much of a film's decoded frames stays in TMPDIR, on each node, so that they are decoded once."""

    @model_validator(mode="after")
    def _key_needs_kms(self) -> Self:
        if self.kms_key and self.encryption != "aws:kms":
            raise ValueError('kms_key needs encryption = "aws:kms"')
        return self
