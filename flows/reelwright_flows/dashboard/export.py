"""The shots log as CSV that a spreadsheet shows as it is."""

import codecs
import io
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from reelwright.quality import schemas
from reelwright_flows.dashboard.index import LogIndex

BATCH_ROWS = 20_000
# A spreadsheet runs a cell that starts with one of these, in its ordinary or its full-width form, as a formula.
_FORMULA = r"^([\t\r\n]|[\s\p{Z}]*[=+\-@＝＋－＠])"
_INTERNAL = ("fingerprint", "format_version")
# An undone shot is a new result, so the rejection that led to it is found by its frames.
_SHOTS = """
SELECT j.* REPLACE (CASE WHEN j.undone THEN v.verdict ELSE j.verdict END AS verdict) FROM judged j
LEFT JOIN (SELECT DISTINCT film, first_frame, verdict FROM verdicts WHERE verdict = 'rejected') v
USING (film, first_frame)"""


def shots_csv(index: LogIndex, film: str | None = None) -> Iterator[bytes]:
    """Every shot, or one film's, with its verdict. Text is quoted, and a would-be formula gets a leading `'`."""
    columns = [
        f"regexp_replace({field.name}, $formula, '''\\1') AS {field.name}" if field.type == pa.string() else field.name
        for field in (*schemas.SHOTS, schemas.VERDICTS.field("verdict"))
        if field.name not in _INTERNAL
    ]
    sql = f"SELECT {', '.join(columns)} FROM ({_SHOTS}) s WHERE $film IS NULL OR film = $film ORDER BY s.film, shot"
    with index.cursor() as cursor:
        batches = cursor.sql(sql, params={"formula": _FORMULA, "film": film}).to_arrow_reader(BATCH_ROWS)
        yield codecs.BOM_UTF8 + _lines(batches.schema.empty_table(), header=True)  # without it Excel garbles accents
        for batch in batches:
            yield _lines(batch, header=False)


def _lines(rows: pa.Table | pa.RecordBatch, header: bool) -> bytes:
    text = io.BytesIO()
    pyarrow.csv.write_csv(rows, text, pyarrow.csv.WriteOptions(include_header=header))
    return text.getvalue()
