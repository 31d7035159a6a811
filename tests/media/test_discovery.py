import pytest

from reelwright.errors import FilmError
from reelwright.media import find_films, list_films, probe
from reelwright.store import open_store
from tests.media.clips import Copy, ffmpeg, framemd5, make_clip, picture, tone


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


def numbered(pattern, count=3, first=1):
    return [pattern.format(number) for number in range(first, first + count)]


@pytest.mark.parametrize(
    ("folder", "sound"),
    [
        ("REEL_01/DPX", "REEL_01/mix.wav"),
        ("pkg/image", "pkg/audio/final.flac"),
        ("pkg/picture/2048x1556", "pkg/Sound/final.AIF"),
        ("reel", "reel/audio/a.w64"),
        ("Reel_01", "reel1_optical.bwf"),
        ("scans/nanook_dpx", "wav/Nanook_mix_L.wav"),
        ("frames", "frames.wav"),
    ],
)
def test_sound_is_found_where_archives_put_it(archive, folder, sound):
    store = archive(*numbered(folder + "/f{}.dpx"), sound, *numbered("other/Reel_10/f{}.dpx"))
    listing = list_films(store)
    assert ({film.key: keys(film.sound) for film in listing.films}, listing.notices) == (
        {folder: [sound], "other/Reel_10": []},
        [],
    )
    if folder.count("/") <= sound.count("/") - ("wav/" in sound or "Sound/" in sound):
        assert keys(find_films(store, folder)[0].sound) == [sound]


def test_a_scan_takes_the_sound_before_its_proxies_do(archive):
    store = archive(*numbered("r/DPX/{}.dpx"), *numbered("r/JPG/{}.jpg"), "r/r.mp4", "r/r.wav")
    assert [keys(film.sound) for film in find_films(store)] == [["r/r.wav"], [], []]


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([*numbered("a{}.dpx"), *numbered("b{}.dpx"), "x.wav"], "might belong to"),
        ([*numbered("r/dpx_log/{}.dpx"), *numbered("r/dpx_graded/{}.dpx"), "r/x.wav"], "might belong to"),
        ([*numbered("reel1_dpx/{}.dpx"), "reel2.wav"], "belongs to no film"),
        (["a.mov", "x.flac"], "belongs to no film"),
        ([*numbered("s/{}.dpx"), "s/x.mp3"], "lossy"),
    ],
)
def test_sound_of_no_one_film_gets_a_notice(archive, files, words):
    listing = list_films(archive(*files))
    assert not any(film.sound for film in listing.films)
    assert [files[-1] in notice and words in notice for notice in listing.notices] == [True]


@pytest.mark.parametrize(
    ("names", "lengths"),
    [
        ([name for tail in ("", ".2", ".3") for name in numbered("p-{:05}" + tail + ".jpg", 12)], [12, 12, 12]),
        ([name for tail in "123" for name in numbered("p_{:04}_" + tail + ".tif", 4)], [4, 4, 4]),
        ([name for shot in ("010", "020", "030", "040") for name in numbered(shot + "_{:04}.dpx", 2)], [2] * 4),
        (numbered("a_{:04}.dpx") + numbered("b_{:04}.dpx", first=4), [3, 3]),
        (numbered("r1_{:04}.dpx") + numbered("r2_{:04}.dpx", first=4), [3, 3]),
        (["f1.tif", "f2.tiff", "F3.TIF", "f4.tif"], [4]),
        (numbered("f{}.tif") + numbered("f{}.tiff"), [3, 3]),
        (numbered("{}_left.png", 12), [12]),
        (numbered("f_{:04x}.dpx", 40), [40]),
        ([f"{number:04}_{153000 + 7 * number}.jpg" for number in range(5)], [5]),
        ([f"r_01_00_{frame // 24:02}_{frame % 24:02}.dpx" for frame in range(20, 60)], [40]),
    ],
)
def test_one_work_is_one_film(archive, names, lengths):
    films = find_films(archive(*(f"s/{name}" for name in names)))
    assert [len(film.files) for film in films] == lengths
    assert all(film.numbers == tuple(range(film.numbers[0], film.numbers[-1] + 1)) for film in films)


@pytest.mark.parametrize(
    "names", [["one.png", "two.png"], numbered("f{}.xyz", 6), numbered("scan.{:04}", 6), ["a.braw"], ["VIDEO_TS.VOB"]]
)
def test_what_may_be_a_film_is_not_passed_over_in_silence(archive, names):
    listing = list_films(archive(*names, *numbered("notes{}.txt", 6)))
    assert (listing.films, [names[0] in notice for notice in listing.notices]) == ([], [True])


def test_a_frame_that_has_no_place_in_the_order_is_named(archive):
    listing = list_films(archive(*numbered("f_{:04}.png"), "f_0002a.png", "poster.png"))
    assert [len(film.files) for film in listing.films] == [3]
    assert ["f_0002a.png is passed over" in notice for notice in listing.notices] == [True]


def test_raw_frames_are_named_with_what_to_convert_them_to(archive):
    [film] = find_films(archive(*numbered("reel/{:05}.dng")))
    with pytest.raises(FilmError, match="reel: DNG frames are not supported; develop them to 16-bit TIFF"):
        probe(film)


@pytest.mark.parametrize("asked", ["VIDEO_TS", "VIDEO_TS/VTS_01_1.VOB"])
def test_the_parts_of_a_dvd_title_are_one_film(tmp_path, asked):
    whole = make_clip(tmp_path / "whole.vob", "-c:v mpeg2video -g 9 -bf 2 -q:v 2 -c:a ac3 -f dvd", picture() + tone())
    data, folder = whole.read_bytes(), tmp_path / "VIDEO_TS"
    folder.mkdir()
    third = -(-len(data) // 2048 // 3) * 2048
    for number in range(3):
        (folder / f"VTS_01_{number + 1}.VOB").write_bytes(data[number * third : (number + 1) * third])
    master = Copy(tmp_path / asked, tmp_path / "out").path
    assert framemd5(master) == framemd5(whole)
    assert ffmpeg("-i", master, "-f", "s16le", "-") == ffmpeg("-i", whole, "-f", "s16le", "-")
    (folder / "VTS_01_2.VOB").unlink()
    with pytest.raises(FilmError, match=r"VTS_01_2\.VOB is missing"):
        Copy(tmp_path / asked, tmp_path / "out")
