import base64
import hashlib
import json
import pickle
import random
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pytest
from botocore.awsrequest import AWSResponse
from botocore.exceptions import ConnectionClosedError, SSLError

import reelwright
from reelwright.errors import FilmError, StoreError
from reelwright.store import ABSENT, StorageSettings, open_store, s3_requests
from tests.media.clips import ffmpeg
from tests.s3_relay import S3Relay
from tests.s3_server import ACCESS_KEY, SECRET_KEY, free_ports

MIB = 2**20


@contextmanager
def intercepted(event, handler):
    events = s3_requests.client().meta.events
    events.register(event, handler)
    try:
        yield
    finally:
        events.unregister(event, handler)


def refusal(status, code):
    return AWSResponse("", status, {}, None), {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}


@pytest.fixture
def pauses(monkeypatch):
    """Makes the store's pauses take no time, and lists them."""
    taken = []
    clock = type("Clock", (), {"sleep": taken.append, "monotonic": lambda: 1 + sum(taken)})
    monkeypatch.setattr(s3_requests, "time", clock)
    return taken


@pytest.mark.parametrize("reach", [lambda s: s.stat("a"), lambda s: list(s.list()), lambda s: s.write("a", b"")])
def test_a_wrong_secret_or_bucket_fails_at_once_in_one_line(bucket, monkeypatch, pauses, reach):
    with pytest.raises(StoreError, match="no such bucket"):
        reach(open_store("s3://not-there/films"))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret")
    with pytest.raises(StoreError, match=r"access was refused.*AWS_SECRET_ACCESS_KEY") as error:
        reach(open_store(bucket))
    assert not any(text in str(error.value) for text in ("\n", "wrong-secret", ACCESS_KEY))
    assert pauses == []


def test_a_silent_server_is_waited_for_in_a_run_but_not_by_a_check(bucket, monkeypatch, pauses):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_ports(1)[0]}")
    with pytest.raises(StoreError, match="does not answer"):
        open_store(bucket).check()
    assert sum(pauses) < 10
    with pytest.raises(StoreError, match="does not answer"):
        open_store(bucket).read("a")
    assert sum(pauses) > 120
    assert max(pauses) > 10 * pauses[0]


def test_a_busy_server_is_asked_again(bucket, pauses):
    answers = [refusal(503, "SlowDown"), refusal(500, "InternalError")]
    with intercepted("before-call.s3.PutObject", lambda **_: answers.pop() if answers else None):
        open_store(bucket).write("a", b"1")
    assert open_store(bucket).read("a")[0] == b"1"
    assert len(pauses) == 2


def test_a_conditional_write_whose_answer_was_lost_is_no_conflict(bucket, pauses):
    def lose_first(**_):
        if not pauses:
            raise ConnectionClosedError(endpoint_url="")

    store = open_store(bucket)
    with intercepted("after-call.s3.PutObject", lose_first):
        assert store.write("a", b"1", ABSENT) == store.stat("a").version
    assert pauses


def test_a_listing_follows_its_pages(bucket):
    store, names = open_store(bucket), [f"{index}.dpx" for index in range(7)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda name: store.write(name, b""), names))
    with intercepted("provide-client-params.s3.ListObjectsV2", lambda params, **_: params.update(MaxKeys=3)):
        assert sorted(entry.key for entry in store.list()) == names


def test_a_large_file_goes_up_in_parts_and_comes_down_by_range(bucket):
    store, calls = open_store(bucket, StorageSettings(part_mib=5)), []
    with intercepted("provide-client-params.s3", lambda params, **_: calls.append(dict(params))):
        with store.create("big") as file:
            file.write(bytes(22 * MIB))
        with store.open("big") as file:
            file.seek(20 * MIB)
            file.read(10)
    assert sorted(call["PartNumber"] for call in calls if "PartNumber" in call) == [1, 2, 3, 4, 5]
    assert [call["Range"] for call in calls if "Range" in call] == [f"bytes={20 * MIB}-{20 * MIB + MIB // 4 - 1}"]


def test_encryption_covers_everything_and_the_storage_class_only_masters(bucket):
    store = open_store(bucket, StorageSettings(encryption="aws:kms", kms_key="alias/a", storage_class="STANDARD_IA"))
    sent = []

    def note(params, **_):
        names = "server-side-encryption", "server-side-encryption-aws-kms-key-id", "storage-class"
        sent.append([params["headers"].get(f"x-amz-{name}") for name in names])
        return AWSResponse("", 200, {}, None), {"ETag": "1"}  # the test server has no key service

    with intercepted("before-call.s3.PutObject", note):
        store.write("film.mkv", b"")
        store.write("reelwright/work/chunk", b"")
    assert sent == [["aws:kms", "alias/a", "STANDARD_IA"], ["aws:kms", "alias/a", None]]


def test_a_cold_object_is_marked_and_reading_it_is_not_retried(s3_server, bucket, pauses):
    s3_server.client.put_object(Bucket=bucket[5:], Key="cold.mov", Body=b"1", StorageClass="DEEP_ARCHIVE")
    store = open_store(bucket)
    assert [entry.cold for entry in store.list()] == [True]
    with (
        intercepted("before-call.s3.GetObject", lambda **_: refusal(403, "InvalidObjectState")),
        pytest.raises(FilmError, match=r"cold\.mov is in cold storage"),
    ):
        store.read("cold.mov")
    assert pauses == []
    with intercepted("after-call.s3.HeadObject", lambda parsed, **_: parsed.update(Restore='ongoing-request="false"')):
        assert [entry.cold for entry in store.list()] == [False]


def archive(s3_server, bucket, names):
    for name in names:
        s3_server.client.put_object(Bucket=bucket[5:], Key=name, Body=b"1", StorageClass="GLACIER")


def test_a_folder_of_cold_frames_costs_one_question_at_most(s3_server, bucket):
    archive(s3_server, bucket, [f"a/{frame}.dpx" for frame in range(5)])
    store, heads = open_store(bucket), []

    def thaw_some(parsed, **_):
        for item, waiting in zip(parsed["Contents"], (False, True), strict=False):
            item["RestoreStatus"] = {"IsRestoreInProgress": waiting}

    with intercepted("provide-client-params.s3.HeadObject", lambda params, **_: heads.append(params["Key"])):
        assert [entry.cold for entry in store.list()] == [True] * 5
        with intercepted("after-call.s3.ListObjectsV2", thaw_some):
            assert [entry.cold for entry in store.list()] == [False, True, True, True, True]
    assert len(heads) == 1


@pytest.mark.parametrize(
    ("cause", "passes"),
    [
        (ssl.SSLEOFError(8, "EOF occurred in violation of protocol (_ssl.c:2427)"), True),
        (ssl.SSLError(1, "[SSL: DECRYPTION_FAILED_OR_BAD_RECORD_MAC] decryption failed"), True),
        (ssl.SSLCertVerificationError(1, "[SSL: CERTIFICATE_VERIFY_FAILED] certificate verify failed"), False),
        (ssl.SSLError(1, "[SSL: WRONG_VERSION_NUMBER] wrong version number"), False),
    ],
)
def test_only_certificate_and_protocol_errors_are_final(bucket, pauses, cause, passes):
    def cut_once(request, **_):
        if not pauses:
            request.body.read(10)
            raise SSLError(endpoint_url="https://host/CERTIFICATE.mkv", error=cause)

    store, content = open_store(bucket, StorageSettings(part_mib=5)), bytes(range(256)) * 24_000
    outcome = nullcontext() if passes else pytest.raises(StoreError, match="AWS_CA_BUNDLE")
    with intercepted("before-send.s3.UploadPart", cut_once), outcome, store.create("a") as file:
        file.write(content)
    assert store.read("a")[0] == content if passes else pauses == []


def test_a_connection_that_is_cut_in_mid_upload_is_tried_again(s3_server, bucket, tmp_path, monkeypatch):
    store, content = open_store(bucket), bytes(12 * MIB)
    with S3Relay(s3_server, tls_folder=tmp_path, cut_after=MIB) as relay:
        for name, value in relay.environment.items():
            monkeypatch.setenv(name, value)
        store.write("a", content)
        assert relay.cut_after is None
        assert store.stat("a").size == len(content)
        monkeypatch.delenv("AWS_CA_BUNDLE")
        with pytest.raises(StoreError, match="AWS_CA_BUNDLE"):
            store.stat("a")


@pytest.fixture
def aws_file(bucket, tmp_path, monkeypatch):
    """The only place where credentials can come from."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "aws"))
    return tmp_path / "aws"


def test_credentials_that_arrive_later_are_found(bucket, aws_file, pauses):
    with pytest.raises(StoreError, match="no AWS credentials"):
        open_store(bucket).check()
    aws_file.write_text(f"[default]\naws_access_key_id={ACCESS_KEY}\naws_secret_access_key={SECRET_KEY}")
    assert open_store(bucket).stat("a") is None


def test_credentials_that_stay_expired_are_named(bucket, aws_file, tmp_path, pauses):
    stale = {"Version": 1, "AccessKeyId": "a", "SecretAccessKey": "b", "Expiration": "2001-01-01T00:00:00Z"}
    (tmp_path / "stale").write_text(json.dumps(stale))
    aws_file.write_text(f"[default]\ncredential_process=cat {tmp_path}/stale")
    with pytest.raises(StoreError, match="credentials have expired"):
        open_store(bucket).stat("a")


def test_a_token_that_the_server_calls_expired_is_fetched_again_or_named(bucket, pauses):
    def expired(model, **_):
        return refusal(400, "400" if model.name == "HeadObject" else "ExpiredToken")

    open_store(bucket).write("a", b"1")
    with intercepted("before-call.s3", expired):
        assert open_store(bucket).stat("a").size == 1
    with intercepted("before-call.s3", expired), pytest.raises(StoreError, match="credentials have expired"):
        open_store(bucket, StorageSettings(patience_s=0)).stat("a")


def test_a_batch_delete_carries_the_md5_of_its_body(bucket):
    sent = []
    with intercepted("before-send.s3.DeleteObjects", lambda request, **_: sent.append(request)):
        open_store(bucket).delete(["a", "b"])
    assert base64.b64decode(sent[0].headers["Content-MD5"]) == hashlib.md5(sent[0].body).digest()


def test_a_versioned_bucket_keeps_no_deleted_checkpoint_and_every_old_master(s3_server, bucket):
    s3_server.client.put_bucket_versioning(Bucket=bucket[5:], VersioningConfiguration={"Status": "Enabled"})
    store, keys = (
        open_store(f"{bucket}/out"),
        ["a.mkv", "reelwright/work/a1", "reelwright/work/a2", "reelwright/work/a3"],
    )
    for key in keys * 2:
        store.write(key, b"1")
    store.delete(keys[:3])
    left = s3_server.client.list_object_versions(Bucket=bucket[5:])
    assert [each["Key"] for each in left["Versions"]] == ["out/a.mkv"] * 2 + ["out/reelwright/work/a3"] * 2
    assert [each["Key"] for each in left["DeleteMarkers"]] == ["out/a.mkv"]


def test_the_lifecycle_rules_freeze_masters_and_no_record(s3_server, bucket):
    store = open_store(f"{bucket}/restored", StorageSettings(tag_masters=True, part_mib=5))
    sizes = {"a.mkv": 6 * MIB, "b/1.dpx": 1, "reelwright/films/a.mkv/mask.mkv": 6 * MIB, "reelwright/catalogue.json": 1}
    for key, size in sizes.items():
        with store.create(key) as file:
            file.write(bytes(size))
    store.copy("reelwright/catalogue.json", "b/2.dpx")
    sizes["b/2.dpx"] = 1
    rules = json.loads((Path(__file__).parents[2] / "infra/bucket-lifecycle.json").read_text())["Rules"]
    (tag,) = (rule["Filter"]["Tag"] for rule in rules if "Transitions" in rule)
    tags = {
        key: s3_server.client.get_object_tagging(Bucket=bucket[5:], Key=f"restored/{key}")["TagSet"] for key in sizes
    }
    assert [key for key in sizes if tag in tags[key]] == ["a.mkv", "b/1.dpx", "b/2.dpx"]


@pytest.mark.soak
def test_a_master_keeps_an_attachment_of_several_parts(bucket, tmp_path):
    (notes := tmp_path / "notes.pdf").write_bytes(random.Random(1).randbytes(12 * MIB))
    noise = "-f", "lavfi", "-i", "nullsrc=s=1024x1024:d=0.5,noise=alls=100:allf=t+u"
    ffmpeg(*noise, "-attach", notes, "-metadata:s:t", "mimetype=application/pdf", "-c:v", "ffv1", tmp_path / "a.mkv")
    (result,) = reelwright.restore(tmp_path / "a.mkv", bucket, preset="copy", settings={"storage.part_mib": 5})
    assert result.done, result.reason
    master = open_store(bucket).read("a.mkv")[0]
    assert len(master) > 25 * MIB
    assert notes.read_bytes() in master


def test_a_pickled_store_holds_no_credential(bucket):
    store = open_store(bucket)
    store.write("a", b"")
    assert not any(secret.encode() in pickle.dumps(store) for secret in (ACCESS_KEY, SECRET_KEY))


def test_a_folder_does_not_import_boto3(tmp_path):
    code = "import sys, reelwright.store as s; s.open_store('.').stat('a'); sys.exit('boto3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
