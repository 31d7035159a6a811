"""Requests to S3: one client per process, patience with outages, and failures in one line."""

import base64
import functools
import hashlib
import io
import os
import random
import re
import threading
import time
from collections.abc import Callable
from typing import IO, Any, TypeVar

import boto3
import urllib3.exceptions
from botocore import exceptions
from botocore.config import Config

from reelwright.errors import StoreError
from reelwright.store.base import ColdError, ConflictError, MissingError

Result = TypeVar("Result")

FIRST_PAUSE_S = 0.2
LONGEST_PAUSE_S = 5.0
"""Short enough that work goes on soon after the server is back."""
BRIEF_PATIENCE_S = 2.0
NETWORK_FAULTS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    urllib3.exceptions.HTTPError,
)
PASSING_CODES = {"RequestTimeout", "SlowDown", "BadDigest", "OperationAborted", "ConditionalRequestConflict"}
LASTING_TLS_FAULTS = re.compile(
    "CERTIFICATE|UNKNOWN_CA|WRONG_VERSION_NUMBER|PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL|"
    "HANDSHAKE_FAILURE|doesn't match|No such file"
)
"""botocore has one error for these, and for a connection that is merely cut."""
EXPIRED_CODES = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired", "InvalidToken"}
CREDENTIALS_ADVICE = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"

_client_lock = threading.Lock()


class RefusedError(StoreError):
    """The credentials are wrong, or the policy does not allow it."""


def client() -> Any:
    """The client for the AWS variables as they are now. Making one takes a tenth of a second, so it is kept."""
    variables = tuple(sorted((name, os.environ[name]) for name in os.environ if name.startswith("AWS_")))
    with _client_lock:
        return _client_for(os.getpid(), variables)


@functools.lru_cache(maxsize=4)
def _client_for(process: int, variables: tuple[tuple[str, str], ...]) -> Any:
    config = Config(
        retries={"total_max_attempts": 1},  # `request` retries, because it also covers reading a body
        connect_timeout=10,
        read_timeout=60,
        max_pool_connections=64,
        # Uploads carry Content-MD5, which every S3 server checks; the newer checksums are not universal.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        s3 = boto3.Session().client("s3", config=config)
    except ValueError:
        raise StoreError("AWS_ENDPOINT_URL is not a valid address: write it as https://host:port.") from None
    s3.meta.events.register("before-call.s3.DeleteObjects", _add_md5)
    return s3


def _add_md5(params: dict[str, Any], **_: object) -> None:
    """Some servers refuse a batch delete without it, and boto3 has no argument for it."""
    params["headers"]["Content-MD5"] = content_md5(io.BytesIO(params["body"]))


def content_md5(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.md5(usedforsecurity=False)
    while block := file.read(2**20):
        digest.update(block)
    return base64.b64encode(digest.digest()).decode()


def request(url: str, patience_s: float, send: Callable[[Any], Result]) -> Result:
    """Call `send` with the client until it succeeds, fails for good, or `patience_s` has passed since it failed."""
    failed, pause = None, FIRST_PAUSE_S
    while True:
        try:
            return send(client())
        except (exceptions.ClientError, exceptions.BotoCoreError, RuntimeError, *NETWORK_FAULTS) as error:
            failed, allowed_s = failed or time.monotonic(), patience_s if _may_pass(error) else 0
            if _lacks_credentials(error) or _has_expired(error):
                _client_for.cache_clear()  # only a new client looks for them again
                allowed_s = min(patience_s, BRIEF_PATIENCE_S)
            elif isinstance(error, RuntimeError):
                raise
            if time.monotonic() - failed >= allowed_s:
                # The cause is dropped: a server's answer can quote the access key and the signature.
                raise _explain(error, url) from None
        time.sleep(pause * random.uniform(0.5, 1))
        pause = min(2 * pause, LONGEST_PAUSE_S)


def cold_error(url: str) -> ColdError:
    return ColdError(f"{url} is in cold storage. Thaw it (aws s3api restore-object), then run again.")


def _status_and_code(error: exceptions.ClientError) -> tuple[int, str]:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return status, error.response.get("Error", {}).get("Code", str(status))


def _may_pass(error: Exception) -> bool:
    if isinstance(error, exceptions.ClientError):
        status, code = _status_and_code(error)
        return status in (429, 500, 502, 503, 504) or code in PASSING_CODES
    if isinstance(error, exceptions.SSLError):
        return not LASTING_TLS_FAULTS.search(str(error.kwargs.get("error")))
    # A role's credentials come over the network too.
    return isinstance(error, (*NETWORK_FAULTS, exceptions.MetadataRetrievalError))


def _lacks_credentials(error: Exception) -> bool:
    lacking = exceptions.NoCredentialsError | exceptions.PartialCredentialsError | exceptions.CredentialRetrievalError
    return isinstance(error, lacking)


def _has_expired(error: Exception) -> bool:
    if isinstance(error, exceptions.ClientError):
        return _status_and_code(error)[1] in EXPIRED_CODES
    if isinstance(error, RuntimeError):  # botocore's, for credentials that are stale even when fetched afresh
        return "credentials are still expired" in str(error)
    return isinstance(error, exceptions.SSOError | exceptions.TokenRetrievalError)


def _explain(error: Exception, url: str) -> StoreError:
    if _has_expired(error):
        advice = "Renew them (aws sso login, or a new AWS_SESSION_TOKEN), or use a role, which renews itself"
        return StoreError(f"{url}: the AWS credentials have expired. {advice}.")
    if _lacks_credentials(error):
        return StoreError(f"{url}: no AWS credentials were found. {CREDENTIALS_ADVICE}.")
    if isinstance(error, exceptions.SSLError):
        return StoreError(f"{url}: no secure connection to the S3 server. Check AWS_ENDPOINT_URL and AWS_CA_BUNDLE.")
    if isinstance(error, NETWORK_FAULTS):
        return StoreError(f"{url}: the S3 server does not answer. Check the network and AWS_ENDPOINT_URL.")
    if not isinstance(error, exceptions.ClientError):
        return StoreError(f"{url}: {' '.join(str(error).split())}")
    status, code = _status_and_code(error)
    if code == "NoSuchBucket":
        return StoreError(f"{url}: there is no such bucket. Check its name and AWS_ENDPOINT_URL.")
    if code == "InvalidObjectState":
        return cold_error(url)
    if code == "NoSuchUpload":
        return StoreError(f"{url}: the upload was aborted by someone else. Run again.")
    if status == 404:
        return MissingError(f"{url} does not exist.")
    if status in (412, 416):
        return ConflictError(f"{url} changed while it was in use. Run again.")
    if code == "RequestTimeTooSkewed":
        return StoreError(f"{url}: this machine's clock is too far from the S3 server's. Set it.")
    if status in (401, 403) or code == "400":  # the answer to HEAD has no code, so an expired token is just that
        return RefusedError(f"{url}: access was refused ({code}). {CREDENTIALS_ADVICE}, and the bucket's policy.")
    return StoreError(f"{url}: the S3 server answered {code} (HTTP {status}). Check the server and [storage].")
