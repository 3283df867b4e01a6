"""The config of a training run."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from torchfej.app.config.section import ConfigPath, Section


class Stage(Section):
    task: Literal["denoise", "deblur"]
    steps: PositiveInt
    learning_rate: PositiveFloat
    grey_patches: PositiveInt
    colour_patches: NonNegativeInt


class Training(Section):
    version: Literal[1]
    out: ConfigPath
    stages: list[Stage] = Field(min_length=1)
    seed: NonNegativeInt = 0
    tiles: PositiveInt = 6000
    photographs: ConfigPath | None = None
    start_from: ConfigPath | None = None
