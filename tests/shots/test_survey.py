import io

import numpy as np
import pytest
from numpy.lib.recfunctions import repack_fields

from reelwright.errors import FilmError
from reelwright.pixels import PixelFormat
from reelwright.shots.finding import find_shots
from reelwright.shots.grey import grey
from reelwright.shots.survey import ROW, Survey, frames_to_survey, survey
from tests.shots.reels import GREY, clip


@pytest.fixture(scope="module")
def frames():
    return np.concatenate([clip(0), clip(1)])


def surveyed(frames, owned):
    return survey(((frames[index],) for index in frames_to_survey(owned)), GREY, owned.start)


def test_ranges_surveyed_apart_join_to_the_survey_of_the_whole(frames):
    parts = [surveyed(frames, range(*ends)) for ends in [(0, 1), (1, 3), (3, 16), (16, 18), (18, 32)]]
    assert Survey.join(parts).rows.tobytes() == surveyed(frames, range(32)).rows.tobytes()


def test_a_feature_film_is_surveyed_in_little_memory():
    assert 300_000 * ROW.itemsize < 33e6


def test_a_stored_survey_comes_back_whole_or_is_refused(frames):
    whole = surveyed(frames, range(32))
    data = whole.to_bytes()
    back = Survey.from_bytes(data)
    assert (back.size, back.rows.tobytes()) == (whole.size, whole.rows.tobytes())
    for damaged in (b"", data[:-50], data[:1500] + b"XXXX" + data[1504:]):
        with pytest.raises(ValueError):
            Survey.from_bytes(damaged)


def test_a_survey_from_a_newer_version_is_refused():
    newer = io.BytesIO()
    np.savez(newer, version=3)
    with pytest.raises(FilmError, match="newer"):
        Survey.from_bytes(newer.getvalue())


@pytest.mark.parametrize(
    "format",
    [
        PixelFormat("yuv", 10, full_range=False),
        PixelFormat("rgb", 16),
        PixelFormat("rgb", 32, linear=True),
    ],
)
def test_every_sample_type_gives_the_same_shots(frames, format):
    zero, span = format.levels(0)
    units = np.pad(frames, ((0, 0), (0, 0), (12, 12))) / 255
    samples = (zero + span * units ** (2.2 if format.linear else 1)).astype(format.dtype)
    shots = find_shots(survey(((frame,) * 3 for frame in samples), format), format)
    assert [(shot.frames.start, shot.area.left, shot.area.right) for shot in shots] == [(0, 12, 140), (16, 12, 140)]


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 500), (17, 9), (143, 191)])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_any_size_and_length_is_covered_by_shots(size, count):
    noise = np.random.default_rng(0).integers(0, 256, (count, *size), np.uint8)
    shots = find_shots(survey(((frame,) for frame in noise), GREY), GREY, field_order="top_first")
    assert [frame for shot in shots for frame in shot.frames] == list(range(count))
    assert all(0 <= shot.area.left < shot.area.right <= size[1] for shot in shots)


@pytest.mark.filterwarnings("error")
def test_floats_that_are_no_numbers_are_surveyed_without_a_warning():
    signalling_nan, infinity, half = 0x7F800001, 0x7F800000, 0x3F000000
    plane = np.tile(np.array([signalling_nan, infinity, half, 0], np.uint32), (8, 2)).view(np.float32)
    assert grey((plane,), PixelFormat("grey", 32))[0, :4].tolist() == [0, 255, 128, 0]


def test_stills_do_not_depend_on_how_the_survey_was_split():
    frames = [(np.full((8, 8), number, np.uint8),) for number in range(150)]
    for edges in ([range(150)], [range(70), range(70, 150)]):
        parts = [survey((frames[number] for number in frames_to_survey(own)), GREY, own.start) for own in edges]
        stills = Survey.from_bytes(Survey.join(parts).to_bytes()).stills
        assert stills["frame"].tolist() == np.rint(255 * stills["levels"][:, 0, 0, 0]).tolist() == [*range(0, 150, 4)]


def test_a_survey_of_format_1_gives_the_same_shots():
    taken, stored = survey(((frame,) for frame in np.concatenate([clip(0), clip(1)])), GREY), io.BytesIO()
    np.savez(stored, version=1, size=taken.size, rows=repack_fields(taken.rows[list(ROW.names[:8])]))
    assert find_shots(Survey.from_bytes(stored.getvalue()), GREY) == find_shots(taken, GREY)
