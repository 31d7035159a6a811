import codecs
import tracemalloc

import pytest

from reelwright.errors import UsageError
from reelwright.settings import MAX_FILE_BYTES, load_settings, preset_names
from reelwright.stages.order import access_stages, master_stages

CONFIG = '# Für Nitrat\npreset = "local"\n\n[dirt]\nstrength = 0.25\n\n[scan]\nfind_cuts = false\n'


@pytest.fixture
def load(tmp_path):
    def load(content, preset=None, overrides=None):
        path = tmp_path / "mine.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(preset, path, overrides)

    return load


def stage_names(stages):
    return [type(stage).__name__ for stage in stages]


def test_the_presets_are_the_promised_ones_and_all_differ():
    assert preset_names() == ["access", "archive", "copy", "fast", "full", "high-speed", "local", "paper"]
    assert len({load_settings(name) for name in preset_names()}) == 8


def test_presets_run_the_stages_that_they_promise():
    archive = stage_names(master_stages(load_settings()))
    assert master_stages(load_settings("copy")) == []
    assert stage_names(master_stages(load_settings("paper"))) == ["Motion", "Paper"]
    assert {*stage_names(master_stages(load_settings("full")))} - {*archive} == {"Scratches"}
    assert stage_names(master_stages(load_settings("access"))) == archive
    assert "Weave" in {*stage_names(access_stages(load_settings("access")))} - {*archive}


def test_set_overrules_the_config_which_extends_its_preset(load):
    settings = load(CONFIG, overrides=["dirt.strength=0.75", "flicker.window=9"])
    assert (settings.flicker.method, settings.flicker.window, settings.dirt.strength) == ("local", 9, 0.75)
    assert not settings.scan.find_cuts


def test_the_preset_option_takes_the_place_of_the_files(load):
    settings = load(CONFIG, preset="High_Speed")
    assert (settings.flicker.method, settings.dirt.strength) == ("mains", 0.25)


@pytest.mark.parametrize(
    "overrides",
    [
        ["flicker.method=local", "scan.find_cuts=false"],
        [' Flicker.Method = "LOCAL"', "scan.find-cuts=Off"],
        {"flicker.method": "local", "scan": {"find_cuts": False}},
    ],
)
def test_overrides_come_as_text_or_as_values(overrides):
    settings = load_settings(overrides=overrides)
    assert (settings.flicker.method, settings.scan.find_cuts) == ("local", False)


@pytest.mark.parametrize(
    "saved",
    [
        CONFIG.encode("utf-8-sig"),
        CONFIG.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CONFIG.encode("utf-16-be"),
        CONFIG.encode("utf-16-le"),
        CONFIG.encode("utf-32"),
        CONFIG.encode("utf-32-be"),
        "# " + "see." * 50 + "\n" + CONFIG,
        CONFIG.encode("cp1252"),
        CONFIG.replace("\n", "\r"),
        CONFIG.replace(" ", "\u00a0"),
        CONFIG.upper().replace("FALSE", "false"),
        CONFIG.replace("find_cuts", "find-cuts").replace("0.25", '"0.25"'),
        "version = 1\n" + CONFIG.rstrip(),
    ],
)
def test_a_config_works_as_people_save_it(load, saved):
    assert load(saved) == load(CONFIG)


def test_a_path_in_a_config_is_taken_from_the_configs_folder(load, tmp_path):
    assert load('dirt.weights = "Mine.safetensors"').dirt.weights == tmp_path / "Mine.safetensors"


def test_a_config_may_be_completed_by_set(load):
    assert load('storage.kms_key = "k"', overrides=["storage.encryption=aws:kms"]).storage.kms_key == "k"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[dirt]\nstrenght = 1", "unknown key 'dirt.strenght'; did you mean 'dirt.strength'"),
        ("[fliker]", "did you mean 'flicker'"),
        ("find_cuts = false", "did you mean 'scan.find_cuts'"),
        ('extends = "full"', "did you mean 'preset'"),
        ('[dirt]\npreset = "full"', "before the first"),
        ("dirt.enabled = false", "dirt.strength = 0 turns it off"),
        ("dirt = 0.5", "dirt is a table; set one of its keys: dirt.strength"),
        ("dirt = []", "dirt: should be a valid dictionary"),
        ("dirt.strength = 7", "dirt.strength: should be less than or equal to 1, not 7"),
        ("dirt.strength = nan", "dirt.strength: should be a finite number"),
        ("dirt.strength = true", "should be a number, not true"),
        ('flicker.method = "lokal"', "'local'"),
        ('preset = "ful"', "did you mean 'full'"),
        ('preset = "../../pyproject"', "there is no preset"),
        ("[dirt]\nstrength = 0,5", "line 2.*'strength = 0,5'.*decimals with a point"),
        ("[dirt]\nStrength = 0\nstrength = 1", "given twice"),
        ('dirt.weights = "ü"'.encode("cp1252"), "is not UTF-8"),
        ("version = 2\nnew_table.key = 1", "newer Reelwright"),
        ('version = "one"', "write version = 1"),
        pytest.param("x = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("a." * 5000 + "b = 1", "nested too deeply", id="dotted"),
        pytest.param(b"#" * (MAX_FILE_BYTES + 1), "at most 1 MiB", id="huge"),
    ],
)
def test_a_mistake_in_a_config_is_one_line_that_names_the_file_and_the_cure(load, content, message):
    with pytest.raises(UsageError, match=f"^[^\n]*mine.toml: [^\n]*{message}[^\n]*$"):
        load(content, overrides=["flicker.window=9"])


@pytest.mark.parametrize(
    ("override", "message"),
    [("dirt.strength", "write KEY=VALUE"), ("dirt.strength=lots", "valid number"), ("drit.strength=1", "'dirt'")],
)
def test_a_mistake_in_set_is_blamed_on_set(load, override, message):
    with pytest.raises(UsageError, match=f"^--set.*{message}"):
        load(CONFIG, overrides=[override])


def test_a_missing_config_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"absent\.toml: cannot read"):
        load_settings(config=tmp_path / "absent.toml")


@pytest.mark.parametrize("line", ["KEY = 1", "[KEY]", "x = {KEY = 1}"])
@pytest.mark.parametrize("part", ["a.", '"a" . ', "'#'."])
def test_a_key_of_very_many_parts_is_refused_in_little_memory(load, line, part):
    text = line.replace("KEY", part * 20_000 + "b")
    tracemalloc.start()
    try:
        for refused in (lambda: load(text), lambda: load_settings(overrides=[f"dirt=1\n{text}"])):
            with pytest.raises(UsageError, match="nested too deeply"):
                refused()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "wrong", [{"overrides": 5}, {"overrides": 0}, {"overrides": [5]}, {"config": 5}, {"preset": 5}]
)
def test_an_argument_of_the_wrong_type_is_a_usage_error(wrong):
    with pytest.raises(UsageError):
        load_settings(**wrong)
