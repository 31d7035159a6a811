import csv
import io
import re

import pytest

from reelwright.errors import UsageError
from reelwright_flows.dashboard.report import write_report
from tests.dashboard.archive import AWKWARD, add_film, add_state


def read_csv(data):
    assert data.startswith(b"\xef\xbb\xbf")
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))


def test_the_report_loads_nothing_and_names_no_folder(dest, tmp_path):
    write_report(str(dest), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert {address[:5] for address in re.findall(r'(?:src|href)="(.*?)"', page)} == {"data:"}
    assert not re.search(rf"<script|<img src=x|url\(|/private|{tmp_path}", page)
    assert "torn.mkv: frame 12 cannot be decoded" in page
    assert "Flicker remains" in page


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        ("/home/ann o'hara/My Weights/j.bin: cannot read these weights", ">j.bin: cannot read these weights<"),
        ("a fault (OSError: '/home/ann/tmp/x') at 24000/1001; report it", None),
        ("copy /home/ann/a.toml to s3://ann/in/b.toml; 24000/1001", ">copy a.toml to b.toml; 24000/1001<"),
    ],
)
def test_an_error_in_the_report_names_no_folder_wherever_it_lies(tmp_path, error, shown):
    add_state(tmp_path / "out", "bad.mkv", "failed", reason=error)
    write_report(str(tmp_path / "out"), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"/home|ann\b", page)
    assert (shown or "a fault") in page


def test_no_cell_of_the_shot_table_is_a_formula(dest, tmp_path):
    formulas = ["+1.mkv", "-1.mkv", "@a.mkv", "\t1.mkv", " =1.mkv", "＝1.mkv", "\r=1.mkv"]
    plain = ['a;=1,"b"\n=2.mkv', "a-b.mkv"]
    for film in formulas + plain:
        add_film(dest, film, [0.001])
    write_report(str(dest), tmp_path / "shots.CSV")
    rows = read_csv((tmp_path / "shots.CSV").read_bytes())
    quoted = {f"'{film}" for film in (*formulas, AWKWARD)}
    assert {row["film"] for row in rows} == {*quoted, *plain, "calm.mkv", "news/Été.mkv"}


def test_one_films_shots_download_in_order(client):
    rows = read_csv(client.get("/shots.csv", params={"film": "news/Été.mkv"}).content)
    assert [(row["shot"], row["needs_review"], row["flicker_after"]) for row in rows] == [
        ("0", "false", "0.001"),
        ("1", "true", "0.05"),
        ("2", "true", "0.02"),
    ]


def test_a_wrong_name_or_an_empty_dest_writes_nothing(dest, tmp_path):
    with pytest.raises(UsageError, match=r"FILE\.html"):
        write_report(str(dest), tmp_path / "film.mkv")
    with pytest.raises(UsageError, match="holds no films"):
        write_report(str(tmp_path), tmp_path / "report.html")
    assert [path.name for path in tmp_path.iterdir()] == ["restored"]
