from reelwright.settings import Settings, load_settings
from reelwright.settings.checking import table_model
from tests.settings.reference_config import REFERENCE, reference_text


def test_the_reference_config_is_the_model_written_out():
    assert REFERENCE.read_text() == reference_text(), "run: python -m tests.settings.reference_config"


def test_the_reference_config_gives_the_defaults():
    assert load_settings(config=REFERENCE) == load_settings() == Settings()


def test_every_setting_is_explained():
    def unexplained(model):
        for key, field in model.model_fields.items():
            if inner := table_model(field.annotation):
                yield from (f"{key}.{deeper}" for deeper in unexplained(inner))
            elif not field.description:
                yield key

    assert list(unexplained(Settings)) == []
