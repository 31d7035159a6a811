"""A store in an S3 bucket, configured the standard AWS way."""

import io
import itertools
import logging
import os
import posixpath
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any, BinaryIO, cast

from boto3.s3.transfer import TransferConfig

from reelwright.errors import StoreError
from reelwright.store.base import ABSENT, ConflictError, Entry, MissingError, Store
from reelwright.store.layout import ROOT, WORK
from reelwright.store.s3_files import PartWriter, RangedReader
from reelwright.store.s3_requests import BRIEF_PATIENCE_S, RefusedError, Result, cold_error, content_md5, request
from reelwright.store.settings import StorageSettings

COLD_CLASSES = {"GLACIER", "DEEP_ARCHIVE"}
BOOKKEEPING_PREFIX = f"{ROOT}/"
"""Small or short-lived files, for which the cheaper storage classes cost more."""
DELETES_PER_REQUEST = 1000
COPY_PART_BYTES = 128 * 2**20
"""A larger object is copied in parts, side by side. boto3 enlarges them where 10,000 would not do."""
FRAME_SUFFIXES = (".dpx", ".tif", ".tiff", ".exr", ".png", ".jpg", ".jpeg")
"""The frames in one folder are thawed together."""
MASTER_TAG = "reelwright=master"

log = logging.getLogger(__name__)


class S3Store(Store):
    def __init__(self, bucket: str, prefix: str, settings: StorageSettings) -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        self._bucket, self._prefix, self._settings = bucket, prefix, settings
        self._bucket_seen = self._warned_of_versions = False

    def _full(self, key: str) -> str:
        return f"{self._prefix}/{key}" if self._prefix and key else self._prefix or key

    def _folder(self, key: str) -> str:
        full = self._full(key.strip("/"))
        return f"{full}/" if full else ""

    def _object(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._full(key)}

    def _request(self, key: str, send: Callable[[Any], Result]) -> Result:
        return request(self.locate(key), self._settings.patience_s, send)

    def _call(self, operation: str, key: str, **arguments: Any) -> Any:
        return self._request(key, lambda s3: getattr(s3, operation)(**self._object(key), **arguments))

    def _call_bucket(self, operation: str, key: str, **arguments: Any) -> Any:
        return self._request(key, lambda s3: getattr(s3, operation)(Bucket=self._bucket, **arguments))

    def check(self) -> None:
        query = {"Bucket": self._bucket, "Prefix": self._folder(""), "MaxKeys": 1}
        request(self.url, BRIEF_PATIENCE_S, lambda s3: s3.list_objects_v2(**query))
        self._bucket_seen = True

    def stat(self, key: str) -> Entry | None:
        if not self._full(key):
            return None
        try:
            head = self._call("head_object", key)
        except MissingError:
            if not self._bucket_seen:  # the answer to HEAD is the same for a missing key and a missing bucket
                self._call_bucket("list_objects_v2", "", Prefix=self._folder(""), MaxKeys=1)
                self._bucket_seen = True
            return None
        except RefusedError:  # a policy for `films/*` refuses the question whether `films` is a file; a listing tells
            listed = self._call_bucket("list_objects_v2", key, Prefix=self._full(key), MaxKeys=1)
            if [item["Key"] for item in listed.get("Contents", ())] != [self._full(key)]:
                return None
            head = self._call("head_object", key)  # the listing may have renewed the credentials
        if "directory" in head.get("ContentType", ""):  # some servers answer for folders too
            return None
        archived = head.get("StorageClass") in COLD_CLASSES or "ArchiveStatus" in head
        cold = archived and 'ongoing-request="false"' not in head.get("Restore", "")
        return Entry(key, head["ContentLength"], _version(head), head["LastModified"].timestamp(), cold)

    def list(self, prefix: str = "") -> Iterator[Entry]:
        for entries, _ in self._pages(prefix):
            yield from entries

    def children(self, folder: str = "") -> tuple[Sequence[Entry], Sequence[str]]:
        pages = [*self._pages(folder, Delimiter="/")]
        return [entry for entries, _ in pages for entry in entries], [key for _, keys in pages for key in keys]

    def _pages(self, folder: str, **query: Any) -> Iterator[tuple[Sequence[Entry], Sequence[str]]]:
        root = len(self._folder(""))
        query["Prefix"] = self._folder(folder)
        while True:
            page = self._call_bucket("list_objects_v2", folder, **query)
            items = [item for item in page.get("Contents", ()) if not item["Key"].endswith("/")]  # a console's folder
            archived = [item for item in items if item.get("StorageClass") in COLD_CLASSES]
            if archived and "OptionalObjectAttributes" not in query:  # no sooner: not every server takes it
                query["OptionalObjectAttributes"] = ["RestoreStatus"]
                continue
            cold = self._still_cold({item["Key"][root:]: item.get("RestoreStatus") for item in archived})
            entries = [
                Entry(
                    key := item["Key"][root:],
                    item["Size"],
                    _version(item),
                    item["LastModified"].timestamp(),
                    key in cold,
                )
                for item in items
            ]
            yield entries, [each["Prefix"][root:-1] for each in page.get("CommonPrefixes", ())]
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]

    def _still_cold(self, thawing: dict[str, dict[str, Any] | None]) -> set[str]:
        """Of archived objects, by the status that a listing gave. A server that gave none may not know how."""
        if any(thawing.values()):
            return {key for key, status in thawing.items() if not status or status.get("IsRestoreInProgress")}
        groups = {
            key: (posixpath.dirname(key), "") if key.lower().endswith(FRAME_SUFFIXES) else ("", key) for key in thawing
        }
        samples = {group: key for key, group in groups.items()}
        with ThreadPoolExecutor(self._settings.connections) as threads:
            heads = dict(zip(samples, threads.map(self.stat, samples.values()), strict=True))
        return {key for key, group in groups.items() if not (head := heads[group]) or head.cold}

    def open(self, key: str, version: str | None = None) -> BinaryIO:
        entry = self.stat(key)
        if entry is None:
            raise MissingError(f"{self.locate(key)} does not exist.")
        if entry.cold:
            raise cold_error(self.locate(key))
        if version not in (None, entry.version):
            raise ConflictError(f"{self.locate(key)} changed while it was in use. Run again.")
        pinned = {**self._object(key), "IfMatch": f'"{entry.version}"'}

        def fetch(start: int, stop: int) -> bytes:
            span = f"bytes={start}-{stop - 1}"
            return self._request(key, lambda s3: s3.get_object(**pinned, Range=span)["Body"].read())

        return io.BufferedReader(RangedReader(entry.size, fetch, self._settings.connections))

    def read(self, key: str) -> tuple[bytes, str]:
        def fetch(s3: Any) -> tuple[bytes, str]:
            answer = s3.get_object(**self._object(key))
            return answer["Body"].read(), _version(answer)

        return self._request(key, fetch)

    def write(self, key: str, data: bytes, expected: str | None = None) -> str:
        arguments = {
            **self._object(key),
            **self._placement(key),
            "Body": data,
            "ContentMD5": content_md5(io.BytesIO(data)),
        }
        if expected is not None:
            arguments |= {"IfNoneMatch": "*"} if expected == ABSENT else {"IfMatch": f'"{expected}"'}
        tries = 0

        def put(s3: Any) -> str:
            nonlocal tries
            tries += 1
            return _version(s3.put_object(**arguments))

        try:
            return self._request(key, put)
        except (ConflictError, MissingError):
            if tries > 1:  # an earlier try may have landed, and only its answer been lost
                with suppress(MissingError):
                    stored, version = self.read(key)
                    if stored == data:
                        return version
            raise ConflictError(f"{self.locate(key)} was changed by another run.") from None

    @contextmanager
    def create(self, key: str) -> Iterator[BinaryIO]:
        upload: dict[str, str] = {}
        tags: dict[int, str] = {}
        opening = threading.Lock()

        def send(number: int, part: IO[bytes]) -> None:
            with opening:
                if not upload:
                    upload["UploadId"] = self._call("create_multipart_upload", key, **self._placement(key))["UploadId"]
            arguments = {**self._object(key), **upload, "PartNumber": number, "ContentMD5": content_md5(part)}

            def put(s3: Any) -> str:
                part.seek(0)
                return s3.upload_part(**arguments, Body=part)["ETag"]

            tags[number] = self._request(key, put)

        try:
            with PartWriter(self._settings.part_mib * 2**20, send, self._settings.connections) as writer:
                yield cast(BinaryIO, writer)
                whole = writer.finish()
            if whole is not None:
                self.write(key, whole)
            else:
                parts = [{"PartNumber": number, "ETag": tags[number]} for number in sorted(tags)]
                self._call("complete_multipart_upload", key, **upload, MultipartUpload={"Parts": parts})
        except BaseException:
            if upload:
                with suppress(StoreError):  # `discard_unfinished` gets it later
                    target = self._object(key) | upload
                    request(self.locate(key), BRIEF_PATIENCE_S, lambda s3: s3.abort_multipart_upload(**target))
            raise

    def copy(self, source_key: str, key: str) -> None:
        placement = self._placement(key)
        if "Tagging" in placement:
            placement["TaggingDirective"] = "REPLACE"
        parts = TransferConfig(COPY_PART_BYTES, self._settings.connections, COPY_PART_BYTES)
        source, target = self._object(source_key), self._object(key)
        self._request(source_key, lambda s3: s3.copy(source, **target, ExtraArgs=placement, Config=parts))

    def delete(self, keys: Iterable[str]) -> None:
        hidden = self._delete({"Key": self._full(key)} for key in keys)
        if scratch := {key for key in hidden if key.startswith(self._folder(WORK))}:
            try:
                self._delete_versions(scratch)
            except StoreError as error:
                if not self._warned_of_versions:
                    log.warning("Warning: deleted checkpoints stay billed in this versioned bucket. %s", error)
                self._warned_of_versions = True

    def _delete(self, objects: Iterable[dict[str, str]]) -> Sequence[str]:
        """Returns the full keys that a versioned bucket has only hidden."""
        remaining, hidden = iter(objects), []
        while batch := [*itertools.islice(remaining, DELETES_PER_REQUEST)]:
            answer = self._call_bucket("delete_objects", "", Delete={"Objects": batch})
            for refusal in answer.get("Errors", ()):
                if refusal.get("Code") not in ("NoSuchKey", "NoSuchVersion"):
                    url = f"s3://{self._bucket}/{refusal.get('Key')}"
                    raise StoreError(f"Cannot delete {url} ({refusal.get('Code')}). Check the bucket's policy.")
            hidden += [each["Key"] for each in answer.get("Deleted", ()) if each.get("DeleteMarker")]
        return hidden

    def _delete_versions(self, keys: set[str]) -> None:
        """A version that is current was written since, as by the next holder of a lease, and stays."""
        query = {"Prefix": os.path.commonprefix([*keys])}  # noqa: RUF071 (S3's prefixes go by characters too)
        versions, markers = [], []
        while True:
            page = self._call_bucket("list_object_versions", WORK, **query)
            versions += [each for each in page.get("Versions", ()) if not each["IsLatest"]]
            markers += page.get("DeleteMarkers", [])
            if not page.get("IsTruncated"):
                break
            query |= {"KeyMarker": page["NextKeyMarker"], "VersionIdMarker": page["NextVersionIdMarker"]}
        for found in (versions, markers):  # in this order, or an old version would become current
            self._delete({"Key": each["Key"], "VersionId": each["VersionId"]} for each in found if each["Key"] in keys)

    def discard_unfinished(self, key: str, older_than_s: float = 0) -> int:
        exact, folder = self._full(key.strip("/")), self._folder(key)
        query, count = {"Prefix": exact}, 0
        while True:
            page = self._call_bucket("list_multipart_uploads", key, **query)
            for upload in page.get("Uploads", ()):
                # A server that gives no starting time leaves the age unknown: such an upload may be live.
                age_s = time.time() - upload["Initiated"].timestamp() if "Initiated" in upload else 0
                if (upload["Key"] == exact or upload["Key"].startswith(folder)) and max(age_s, 0) >= older_than_s:
                    self._call_bucket("abort_multipart_upload", key, Key=upload["Key"], UploadId=upload["UploadId"])
                    count += 1
            if not page.get("IsTruncated"):
                return count
            query |= {"KeyMarker": page.get("NextKeyMarker", ""), "UploadIdMarker": page["NextUploadIdMarker"]}

    def _placement(self, key: str) -> dict[str, str]:
        settings = self._settings
        arguments: dict[str, str] = {}
        if settings.encryption != "bucket-default":
            arguments["ServerSideEncryption"] = settings.encryption
        if settings.kms_key:
            arguments["SSEKMSKeyId"] = settings.kms_key
        if settings.storage_class != "STANDARD" and not key.startswith(BOOKKEEPING_PREFIX):
            arguments["StorageClass"] = settings.storage_class
        if settings.tag_masters and not key.startswith(BOOKKEEPING_PREFIX):
            arguments["Tagging"] = MASTER_TAG
        return arguments


def _version(answer: dict[str, Any]) -> str:
    return answer["ETag"].strip('"')
