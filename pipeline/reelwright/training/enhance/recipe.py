"""What to train and for how long: a model's defaults, changed by its table in a config file."""

import tomllib
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import Field, ValidationError

from reelwright.enhance.layers import Shape
from reelwright.enhance.networks import Enhancement
from reelwright.errors import UsageError

MODELS: tuple[Enhancement, ...] = get_args(Enhancement)
FORMAT_VERSION = 1


class Recipe(Shape):
    steps: int = Field(6000, ge=1)
    batch: int = Field(8, ge=1)
    """Patches in a step, for each worker."""
    patch: int = Field(48, ge=16, multiple_of=16)
    """The side of an input patch."""
    frames: int = Field(4, ge=1, le=30)
    """Pictures that the recurrence of upscale2 runs over in a step."""
    optimiser: Literal["muon", "adam"] = "muon"
    learning_rate: float = Field(4e-3, gt=0)
    weight_decay: float = Field(0.02, ge=0)
    """Muon's. Its steps do not shrink with the gradient, so a long run needs more decay or a lower rate."""
    clips: int = Field(1000, ge=1)
    """Damaged and aligned clips that a worker holds and cuts its patches from."""
    clip_side: int = Field(96, ge=32, multiple_of=16)
    renew_every: int = Field(20_000, ge=1)
    """Steps after which those clips are replaced with new ones."""
    validate_every: int = Field(1000, ge=1)
    """Steps between validations, each of which leaves a checkpoint."""
    validation_clips: int = Field(32, ge=1)
    photographs: Path | None = Field(None, exclude=True)
    """A folder of photographs to animate, beside the generated scenes. It is found from the config's folder."""
    start_from: Path | None = Field(None, exclude=True)
    """Weights of the same shape to go on from, found likewise."""
    seed: int = Field(0, ge=0)

    @property
    def shape(self) -> Shape:
        return Shape(**self.model_dump(include=set(Shape.model_fields)))


# The shipped models: as large as one frame a second on a CPU allows.
DEFAULTS: dict[Enhancement, dict[str, Any]] = {
    "denoise": {
        "reach": 3,
        "gated": True,
        "patch": 64,
        "batch": 6,
        "steps": 7000,
        "learning_rate": 2.5e-3,
        "weight_decay": 0.12,
        "clips": 2000,
    },
    "deblur": {
        "levels": ((1, 2), (1, 1), (1, 0)),
        "gated": True,
        "patch": 80,
        "batch": 6,
        "steps": 14_000,
        "learning_rate": 2e-3,
        "weight_decay": 0.12,
        "clips": 5000,
        "clip_side": 128,
    },
    "deinterlace": {"levels": ((3, 0),), "gated": True, "steps": 12_000, "clips": 4000, "clip_side": 128},
    "upscale2": {
        "levels": ((1, 1), (2, 0)),
        "gated": True,
        "frames": 10,
        "batch": 2,
        "steps": 18_000,
        "learning_rate": 1.5e-3,
        "weight_decay": 0.12,
        "clips": 700,
        "clip_side": 112,
        "renew_every": 9000,
    },
    "upscale4": {
        "reach": 3,
        "fold": 1,
        "channels": 24,
        "levels": ((3, 0),),
        "patch": 32,
        "steps": 12_000,
        "learning_rate": 2e-3,
        "weight_decay": 0.12,
        "clips": 1500,
        "clip_side": 64,
    },
}


def load_recipe(model: str, config: Path | None = None, steps: int | None = None) -> tuple[Enhancement, Recipe]:
    enhancement = next((known for known in MODELS if known == model), None)
    if enhancement is None:
        raise UsageError(f"{model}: no such model; choose one of {', '.join(MODELS)}")
    changes = ({} if config is None else _table(config, enhancement)) | ({} if steps is None else {"steps": steps})
    try:
        recipe = Recipe(**DEFAULTS[enhancement] | changes)
    except ValidationError as error:
        fault = error.errors()[0]
        raise UsageError(f"{config or 'training'}: {enhancement}.{fault['loc'][0]}: {fault['msg'].lower()}") from error
    # The deinterlacer's patches are cut from fields, which are half as high.
    if recipe.patch * (2 if enhancement == "deinterlace" else 1) > recipe.clip_side:
        raise UsageError(f"{config}: {enhancement}.patch does not fit in a clip; raise {enhancement}.clip_side")
    if config:
        paths = {key: config.parent / value.expanduser() for key, value in recipe if isinstance(value, Path)}
        recipe = recipe.model_copy(update=paths)
    return enhancement, recipe


def _table(config: Path, enhancement: Enhancement) -> dict[str, Any]:
    try:
        data = config.read_bytes()
        tables = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError) as error:
        raise UsageError(f"{config}: cannot read this config: {error}") from error
    if tables.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise UsageError(f"{config}: this config is for a newer Reelwright; upgrade to use it")
    for name, table in tables.items():
        if name not in MODELS or not isinstance(table, dict):
            raise UsageError(f"{config}: {name} is not a model's table; put keys under one of {', '.join(MODELS)}")
    if enhancement not in tables:
        raise UsageError(f"{config}: there is no [{enhancement}] table; add one, or leave the config out")
    return dict(tables[enhancement])
