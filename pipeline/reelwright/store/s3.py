"""A store in an S3 bucket, configured the standard AWS way."""

import base64
import hashlib
import io
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

from reelwright.errors import StoreError
from reelwright.store.base import ABSENT, ConflictError, Entry, MissingError, Store
from reelwright.store.s3_files import PartWriter, RangedReader
from reelwright.store.s3_requests import RefusedError, Result, cold_error, request
from reelwright.store.settings import StorageSettings

COLD_CLASSES = {"GLACIER", "DEEP_ARCHIVE"}
BOOKKEEPING_PREFIX = "reelwright/"
"""Small or short-lived files, for which the cheaper storage classes cost more."""
DELETES_PER_REQUEST = 1000
BRIEF_PATIENCE_S = 2.0


class S3Store(Store):
    def __init__(self, bucket: str, prefix: str, settings: StorageSettings) -> None:
        self.url = f"s3://{bucket}/{prefix}".rstrip("/")
        self._bucket, self._prefix, self._settings = bucket, prefix, settings
        self._bucket_seen = False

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
            if [item["Key"] for item in listed.get("Contents", ())] == [self._full(key)]:
                raise
            return None
        if "directory" in head.get("ContentType", ""):  # some servers answer for folders too
            return None
        archived = head.get("StorageClass") in COLD_CLASSES or "ArchiveStatus" in head
        cold = archived and 'ongoing-request="false"' not in head.get("Restore", "")
        return Entry(key, head["ContentLength"], _version(head), head["LastModified"].timestamp(), cold)

    def list(self, prefix: str = "") -> Iterator[Entry]:
        root = len(self._folder(""))
        query = {"Prefix": self._folder(prefix)}
        while True:
            page = self._call_bucket("list_objects_v2", prefix, **query)
            for item in page.get("Contents", ()):
                key = item["Key"][root:]
                if item["Key"].endswith("/"):  # a console's marker for a folder
                    continue
                if item.get("StorageClass") not in COLD_CLASSES:
                    yield Entry(key, item["Size"], _version(item), item["LastModified"].timestamp())
                elif entry := self.stat(key):  # a listing does not say whether it has been thawed
                    yield entry
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]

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

        return io.BufferedReader(RangedReader(entry.size, fetch))

    def read(self, key: str) -> tuple[bytes, str]:
        def fetch(s3: Any) -> tuple[bytes, str]:
            answer = s3.get_object(**self._object(key))
            return answer["Body"].read(), _version(answer)

        return self._request(key, fetch)

    def write(self, key: str, data: bytes, expected: str | None = None) -> str:
        arguments = {**self._object(key), **self._placement(key), **_body(data)}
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

        def send(number: int, part: bytes) -> None:
            if not upload:
                upload["UploadId"] = self._call("create_multipart_upload", key, **self._placement(key))["UploadId"]
            tags[number] = self._call("upload_part", key, **upload, PartNumber=number, **_body(part))["ETag"]

        try:
            with PartWriter(self._settings.part_mib * 2**20, send) as writer:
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

    def delete(self, keys: Iterable[str]) -> None:
        remaining = iter(keys)
        while batch := [{"Key": self._full(key)} for key in itertools.islice(remaining, DELETES_PER_REQUEST)]:
            answer = self._call_bucket("delete_objects", "", Delete={"Objects": batch, "Quiet": True})
            for refusal in answer.get("Errors", ()):
                if refusal.get("Code") != "NoSuchKey":
                    url = f"s3://{self._bucket}/{refusal.get('Key')}"
                    raise StoreError(f"Cannot delete {url} ({refusal.get('Code')}). Check the bucket's policy.")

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
        return arguments


def _version(answer: dict[str, Any]) -> str:
    return answer["ETag"].strip('"')


def _body(data: bytes) -> dict[str, Any]:
    return {"Body": data, "ContentMD5": base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()}
