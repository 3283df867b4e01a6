"""What a config may say about sets. The word `truth` takes a value from the clean image."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from torchfej.app.config.observations import Steps
from torchfej.app.config.section import ConfigPath, Section, require_one_of

Truth = Literal["truth"]
Selection = Annotated[tuple[PositiveInt, ...], Field(min_length=1)] | None
"""Entries of the list of observations, counted from 1. `None` is all of them."""


def _check_own_operator(spec: "ResidualBallSpec | SlabsSpec", size: str) -> None:
    if spec.operator is not None and spec.observations is not None:
        raise ValueError("give observations or operator, not both")
    if spec.operator is not None and getattr(spec, size) is None:
        raise ValueError(f"a set with its own operator has no noise model. Add {size}")


class ResidualBallSpec(Section):
    """A ball around each chosen observation, or around zero for an `operator` of its own."""

    kind: Literal["residual_ball"]
    observations: Selection = None
    operator: Steps | None = None
    radius: NonNegativeFloat | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    exact: bool = False

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        _check_own_operator(self, "radius")
        if self.radius is not None and self.confidence is not None:
            raise ValueError("give radius or confidence, not both")
        return self


class PhotonCountsSpec(Section):
    """What each chosen observation allows, given its Poisson noise."""

    kind: Literal["photon_counts"]
    observations: Selection = None
    saturation: float | None = None
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None


class SlabsSpec(Section):
    """A bound on each sample of the chosen observations, or of an `operator` of its own."""

    kind: Literal["slabs"]
    observations: Selection = None
    operator: Steps | None = None
    half_width: PositiveFloat | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        _check_own_operator(self, "half_width")
        return self


class BoxSpec(Section):
    """Bounds on each pixel. A side that is left out is open."""

    kind: Literal["box"]
    low: float | None = None
    high: float | None = None

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("a box needs low, high or both")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("the box is empty. Make low at most high")
        return self


class KnownFrequenciesSpec(Section):
    """The DFT of the image `values`, at the `lowest` frequencies or where `mask` is bright."""

    kind: Literal["known_frequencies"]
    values: Truth | ConfigPath
    lowest: PositiveInt | None = None
    mask: ConfigPath | None = None

    @model_validator(mode="after")
    def _has_one_mask(self) -> Self:
        require_one_of(self, "lowest", "mask")
        return self


class KnownPixelsSpec(Section):
    """The pixels of masked observations, or those of `values` where `mask` is bright."""

    kind: Literal["known_pixels"]
    observations: Selection = None
    values: Truth | ConfigPath | None = None
    mask: ConfigPath | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.values is None) != (self.mask is None) or (self.values and self.observations):
            raise ValueError("give both values and mask, or neither to use the observations")
        return self


class PlaneSpec(Section):
    """`<normal, x> <= offset`, or equality."""

    kind: Literal["half_space", "hyperplane"]
    normal: ConfigPath
    offset: float | Truth


class TotalFluxSpec(Section):
    """The sum of all values."""

    kind: Literal["total_flux"]
    total: float | Truth


class NormBallSpec(Section):
    """A bound, `radius * factor`, on the distance to a constant or to an image."""

    kind: Literal["euclidean_ball", "l1_ball"]
    radius: NonNegativeFloat | Truth
    factor: PositiveFloat = 1.0
    center: float | ConfigPath = 0.0


class TotalVariationSpec(Section):
    """A bound, `radius * factor`, on the total variation."""

    kind: Literal["total_variation_ball"]
    radius: NonNegativeFloat | Truth
    factor: PositiveFloat = 1.0


SetSpec = (
    ResidualBallSpec
    | PhotonCountsSpec
    | SlabsSpec
    | BoxSpec
    | KnownFrequenciesSpec
    | KnownPixelsSpec
    | PlaneSpec
    | TotalFluxSpec
    | NormBallSpec
    | TotalVariationSpec
)
