"""The config of a training run."""

from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from torchfej.app.config.section import ConfigPath, Section


class Stage(Section):
    task: Literal["denoise", "deblur", "restore", "reconstruct"]
    steps: PositiveInt
    learning_rate: PositiveFloat
    grey_patches: PositiveInt
    colour_patches: NonNegativeInt
    patch: Literal[48, 64, 96, 112, 128] = 64
    cool_down: float = Field(0.6, ge=0, le=1)
    prior: Literal["default", "large"] = "default"


class Training(Section):
    version: Literal[1]
    out: ConfigPath
    stages: list[Stage] = Field(min_length=1)
    seed: NonNegativeInt = 0
    tiles: PositiveInt = 6000
    photographs: ConfigPath | None = None
    start_from: ConfigPath | None = None
    workers: PositiveInt = 1

    def check(self) -> None:
        if (order := [stage.prior for stage in self.stages]) != sorted(order):
            raise ValueError("put the stages of the large prior last")
