import socket
import zipfile

import pytest

from reelwright.errors import UsageError
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.access import access_for
from reelwright_flows.dashboard.server import serve

TOKEN = "a-dummy-token-for-tests"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "127.0.0.1:1234"}, 200),
        ({"Host": "[::1]:8750"}, 200),
        ({"Origin": "http://localhost:8750"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ({"Host": "other.example"}, 400),
        ({"Host": "localhost.other.example"}, 400),
        ({"Host": "localhost:1@other.example"}, 400),
        ({"Host": ""}, 400),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://localhost:9999"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, 403),
    ],
)
def test_host_and_origin_are_checked(connect, tmp_path, headers, status):
    page = connect(tmp_path).get("/", headers=headers)
    assert page.status_code == status
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]


def test_another_site_cannot_start_an_undo_and_a_huge_request_is_refused(client):
    assert client.post("/undo", headers={"Origin": "http://other.example"}).status_code == 403
    assert client.post("/verdict", json={"film": "x" * 100_000}).status_code == 413


def test_only_loopback_goes_without_a_token():
    assert [access_for(host, [], None).token for host in ("127.0.0.1", "localhost", "::1")] == [None] * 3
    made = {access_for(host, names, "").token for host, names in (("0.0.0.0", []), ("", []), ("::1", ["proxy"]))}
    assert len(made - {None}) == 3
    with pytest.raises(UsageError, match="16 or more"):
        access_for("0.0.0.0", [], "short")


def test_nothing_of_dest_is_served_without_the_token(connect, dest):
    client = connect(dest, access_for("0.0.0.0", ["Review.example"], TOKEN))
    for address in ("/", "/queue", "/shots.csv", "/thumbnail?film=calm.mkv", "/?token=wrong", "/?token=é"):
        page = client.get(address)
        assert page.status_code == 401
        assert str(dest) not in page.text
    assert client.post("/undo").status_code == 401
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    hosts = ("review.example", "192.0.2.7:8750", "other.example")
    assert [client.get("/", headers=bearer | {"Host": host}).status_code for host in hosts] == [200, 200, 400]


def test_the_printed_address_and_the_form_both_sign_in(connect, dest):
    client = connect(dest, access_for("0.0.0.0", [], TOKEN))
    page = client.get("/", params={"token": TOKEN})
    assert (page.status_code, page.url.query) == (200, b"")
    client.cookies.clear()
    assert client.post("/sign-in", data={"token": TOKEN}).status_code == client.get("/queue").status_code == 200


@pytest.mark.parametrize(("wanted", "reached"), [("/queue?search=a%26b", "/queue?search=a%26b"), ("//x.example", "/")])
def test_signing_in_leads_to_the_page_that_was_asked_for_and_never_away(connect, dest, wanted, reached):
    client = connect(dest, access_for("0.0.0.0", [], TOKEN))
    answer = client.post("/sign-in", params={"next": wanted}, data={"token": TOKEN}, follow_redirects=False)
    assert answer.headers["Location"] == reached


def test_nothing_outside_dest_is_served(client, dest, tmp_path):
    with zipfile.ZipFile(tmp_path / "thumbnails.zip", "w") as outside:
        outside.writestr("0.jpg", "private")
    (dest / Layout("calm.mkv").folder).parent.mkdir()
    (dest / Layout("calm.mkv").folder).symlink_to(tmp_path)
    for address in (
        "/thumbnail?film=calm.mkv",
        "/thumbnail?film=../../..",
        f"/thumbnail?film={tmp_path}",
        "/static/%2e%2e/app.py",
    ):
        assert client.get(address).status_code == 404


def test_a_missing_dest_and_a_taken_port_get_one_line(dest):
    with pytest.raises(UsageError, match="nowhere is not a folder"):
        serve(str(dest / "nowhere"), "127.0.0.1", 0, [])
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UsageError, match="Choose another"):
        serve(str(dest), "127.0.0.1", taken.getsockname()[1], [])
