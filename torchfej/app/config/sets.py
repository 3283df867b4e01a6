"""What a config may say about sets. The word `truth` takes a value from the clean image."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from torchfej.app.config.observations import Steps
from torchfej.app.config.section import ConfigPath, Section, Some

Truth = Literal["truth"]
Selection = Some[PositiveInt] | None
"""Entries of the list of observations, counted from 1. `None` is all of them."""
Confidence = Annotated[float, Field(gt=0, lt=1)]


class BoundSpec(Section):
    """A bound around each chosen observation, or around zero for an `operator` of its own."""

    kind: str
    observations: Selection = None
    operator: Steps | None = None

    def check_size(self, size: str) -> None:
        if self.operator is not None and self.observations is not None:
            raise ValueError("give observations or operator, not both")
        if self.operator is not None and not self.given(size):
            raise ValueError(f"a set with its own operator has no noise model. Add {size}")


class ResidualBallSpec(BoundSpec):
    kind: Literal["residual_ball"]
    radius: NonNegativeFloat | None = None
    confidence: Confidence | None = None
    exact: bool = False

    def check(self) -> None:
        self.check_size("radius")
        if self.radius is not None and self.confidence is not None:
            raise ValueError("give radius or confidence, not both")


class SlabsSpec(BoundSpec):
    kind: Literal["slabs"]
    half_width: PositiveFloat | None = None

    def check(self) -> None:
        self.check_size("half_width")


class PhotonCountsSpec(Section):
    """What each chosen observation allows, given its Poisson noise."""

    kind: Literal["photon_counts"]
    observations: Selection = None
    saturation: float | None = None
    confidence: Confidence | None = None


class BoxSpec(Section):
    """Bounds on each pixel. A side that is left out is open."""

    kind: Literal["box"]
    low: float | None = None
    high: float | None = None

    def check(self) -> None:
        if self.low is None and self.high is None:
            raise ValueError("a box needs low, high or both")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("the box is empty. Make low at most high")


class KnownFrequenciesSpec(Section):
    """The DFT of the image `values`, at the `lowest` frequencies or where `mask` is bright."""

    kind: Literal["known_frequencies"]
    values: Truth | ConfigPath
    lowest: PositiveInt | None = None
    mask: ConfigPath | None = None
    one_of = "lowest", "mask"


class KnownPixelsSpec(Section):
    """The pixels of masked observations, or those of `values` where `mask` is bright."""

    kind: Literal["known_pixels"]
    observations: Selection = None
    values: Truth | ConfigPath | None = None
    mask: ConfigPath | None = None

    def check(self) -> None:
        if (self.values is None) != (self.mask is None) or (self.values and self.observations):
            raise ValueError("give both values and mask, or neither to use the observations")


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
