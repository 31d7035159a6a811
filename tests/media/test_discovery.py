import pytest

from reelwright.media import find_films
from reelwright.store import open_store


@pytest.fixture
def archive(tmp_path):
    def fill(*keys):
        for key in keys:
            (tmp_path / "reels" / key).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "reels" / key).write_bytes(b"x")
        return open_store(tmp_path / "reels")

    return fill


def keys(entries):
    return [entry.key for entry in entries]


def test_videos_are_found_and_clutter_is_passed_over(archive):
    store = archive(
        "a/Élan d'été 100% #2.MOV", 'b "x".mxf', ".DS_Store", "a/._Élan.MOV", "Thumbs.db", "notes.txt", "poster.jpg",
        "interview.wav", "__MACOSX/a.mov", ".Trash/a.mov", "a/@eaDir/a.mp4", "old/reelwright/films/a/mask.mkv",
    )  # fmt: skip
    assert [film.names for film in find_films(store)] == [
        ("a/Élan d'été 100% #2", "a/Élan d'été 100% #2.MOV"),
        ('b "x"', 'b "x".mxf'),
    ]


def test_an_excluded_folder_is_not_ingested_but_its_namesakes_are(archive):
    store = archive("out/a.mkv", "outtakes/a.mkv")
    assert [film.name for film in find_films(store, exclude=["out"])] == ["outtakes/a"]


def test_names_are_relative_to_what_was_asked_for(archive):
    store = archive("x/a/b.mov", "x/a/b.bin", "x/scan/1.dpx", "x/scan/2.dpx")
    assert [film.name for film in find_films(store, "x")] == ["a/b", "scan"]
    assert [film.name for key in ("x/a/b.mov", "x/a/b.bin", "x/scan/") for film in find_films(store, key)] == [
        "b",
        "b",
        "scan",
    ]
    assert [film.name for film in find_films(open_store(f"{store.url}/x/scan"))] == ["scan"]


@pytest.mark.parametrize(
    "pattern", ["frame{}.tif", "1927_reel2_{:07d}.DPX", "{}.png", "r.{:04d}_v2.exr", "{:03d} a.jpg"]
)
def test_frames_are_one_film_in_numeric_order(archive, pattern):
    names = [f"scan/{pattern.format(number)}" for number in range(8, 13)]
    (film,) = find_films(archive(*names))
    assert (film.name, film.numbers, keys(film.files)) == ("scan", (8, 9, 10, 11, 12), names)


def test_sequences_in_one_folder_have_their_own_names_and_sound(archive):
    store = archive("s/a_1.dpx", "s/a_2.dpx", "s/b_1.dpx", "s/b_2.dpx", "s/b.WAV")
    assert [(film.names[:2], keys(film.sound)) for film in find_films(store)] == [
        (("s", "s.a"), []),
        (("s", "s.b"), ["s/b.WAV"]),
    ]


@pytest.mark.parametrize("sound", ["scan/optical.wav", "scan.wav"])
@pytest.mark.parametrize("asked", ["", "scan"])
def test_a_wav_in_or_beside_the_folder_is_the_sound(archive, sound, asked):
    (film,) = find_films(archive("scan/1.dpx", "scan/2.dpx", sound), asked)
    assert keys(film.sound) == [sound]


def test_lone_scans_are_films_of_one_frame(archive):
    store = archive("rgb8_be.dpx", "rgb10_be.dpx", "y16.tif", "cover.png", "new/0001.png")
    assert [film.name for film in find_films(store)] == ["new", "rgb10_be", "rgb8_be", "y16"]


@pytest.mark.parametrize("asked", ["", "a.mov"])
def test_sidecars_belong_to_the_film_of_their_name(archive, asked):
    store = archive("a.mov", "a.mov.md5", "a.toml", "ab.sha256")
    assert keys(find_films(store, asked)[0].beside) == ["a.mov.md5", "a.toml"]


def test_identity_changes_with_frames_and_sound_but_not_with_sidecars(archive):
    added = ("s/2.dpx", "s/3.dpx", "s/a.wav", "s.md5")
    archive("s/1.dpx")
    identities = [find_films(archive(key))[0].identity for key in added]
    assert len(set(identities)) == 3
    assert identities[-1] == identities[-2]
