import pytest

from reelwright.errors import FilmError
from reelwright.settings import load_settings, read_film_file
from reelwright.shots.shot import Area, Protected

FILE = """
cuts = [40, 10]
not_cuts = 25

[dirt]
strength = 0.3

[[protect]]
left = 4
top = 2
width = 10
height = 20
first_frame = 5
last_frame = 12

[[shot]]
frame = 15
flicker.strength = 0.5

[[shot]]
frame = 45
preset = "copy"
"""


@pytest.fixture(scope="module")
def run():
    return load_settings(overrides=["flicker.window=9", "scan.find_borders=false"])


def read(text, run):
    return read_film_file(text.encode("utf-16"), "reel.toml", run)


def test_a_shot_has_its_own_settings_over_the_films_over_the_runs(run):
    film = read(FILE, run)
    first, second = film.for_shot(range(10)), film.for_shot(range(10, 40))
    assert (film.cuts, film.not_cuts) == ((40, 10), (25,))
    assert (first.flicker.window, first.flicker.strength, first.dirt.strength) == (9, 1, 0.3)
    assert (second.flicker.window, second.flicker.strength, second.dirt.strength) == (9, 0.5, 0.3)


def test_a_shots_preset_replaces_the_stage_settings_alone(run):
    assert read(FILE, run).for_shot(range(40, 50)) == load_settings("copy", overrides=["scan.find_borders=false"])


def test_regions_are_cut_down_to_the_frames_asked_for(run):
    film = read(FILE, run)
    assert film.protected(range(10, 40)) == (Protected(Area(2, 4, 22, 14), range(10, 13)),)
    assert film.protected(range(13, 40)) == ()


def test_an_empty_file_changes_nothing(run):
    assert read("", run).for_shot(range(9)) == run


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cut = [1]", "did you mean 'cuts'"),
        ("cuts = [3, -1]", "cuts.2: should be greater"),
        ("cuts = [3]\nnot_cuts = [3]", "frame 3 is in both"),
        ("[[shot]]\ndirt.strength = 0", "shot.1.frame: is missing"),
        ("[[shot]]\nframe = 1\ndirt.strength = 9", "dirt.strength"),
        ("[[shot]]\nframe = 1\nscan.find_cuts = false", "unknown key 'shot.scan'"),
        ("shot = [[]]", "shot"),
        (FILE.replace("last_frame = 12", "last_frame = 2"), "last_frame comes before"),
        ("[storage]\npart_mib = 8", "holds for the whole run"),
    ],
)
def test_a_mistake_fails_the_film_and_names_the_file(run, text, message):
    with pytest.raises(FilmError, match=f"^reel.toml: .*{message}"):
        read(text, run)


def test_a_file_that_does_not_fit_its_film_is_refused(run):
    film = read(FILE, run)
    film.check(46, 3, 5)
    with pytest.raises(FilmError, match="no frame 45"):
        film.check(45, 100, 100)
    with pytest.raises(FilmError, match="outside the frame"):
        film.check(46, 100, 4)
    with pytest.raises(FilmError, match="frames 15 and 45 are in one shot"):
        film.for_shot(range(50))
