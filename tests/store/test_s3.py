import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from botocore.awsrequest import AWSResponse
from botocore.exceptions import ConnectionClosedError

from reelwright.errors import FilmError, StoreError
from reelwright.store import ABSENT, StorageSettings, open_store, s3_files, s3_requests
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


def test_a_large_file_goes_up_in_parts_with_the_first_last_and_comes_down_by_range(bucket):
    store, calls = open_store(bucket, StorageSettings(part_mib=5)), []
    with intercepted("provide-client-params.s3", lambda params, **_: calls.append(dict(params))):
        with store.create("big") as file:
            file.write(bytes(22 * MIB))
        with store.open("big") as file:
            file.seek(20 * MIB)
            file.read(10)
    assert [call["PartNumber"] for call in calls if "PartNumber" in call] == [2, 3, 4, 1]
    assert [call["Range"] for call in calls if "Range" in call] == [f"bytes={20 * MIB}-{20 * MIB + MIB // 4 - 1}"]


def test_parts_grow_so_that_a_huge_file_needs_few():
    parts, content = {}, bytes(range(256)) * 400
    with s3_files.PartWriter(8, parts.__setitem__) as writer:
        writer.write(content)
        writer.finish()
    assert len(parts) < 4000
    assert b"".join(parts[number] for number in sorted(parts)) == content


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


def test_a_pickled_store_holds_no_credential(bucket):
    store = open_store(bucket)
    store.write("a", b"")
    assert not any(secret.encode() in pickle.dumps(store) for secret in (ACCESS_KEY, SECRET_KEY))


def test_a_folder_does_not_import_boto3(tmp_path):
    code = "import sys, reelwright.store as s; s.open_store('.').stat('a'); sys.exit('boto3' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
