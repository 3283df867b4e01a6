"""A problem: measurements and constraints on a batch."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchfej.core.tensors import flags_of, flat, spread
from torchfej.priors.choice import Propose
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.regime import Regime
from torchfej.priors.start import contrast_for, first_estimate, with_residual_noise
from torchfej.sets.base import ConvexSet
from torchfej.sets.parts import OnParts, Parts


class Proposal(NamedTuple):
    """A prior's answer, and if it matters, the light that each sample got from beyond it."""

    light: Tensor
    stray: Tensor | None = None


class Hints(NamedTuple):
    """What was read off a blurred image, and a prior would otherwise guess from the sets.

    Attributes:
        contrast: ``(B,)``, on the noise's curve. All windows of an image share it.
        floor: The least light that the prior may propose.
        regime: The kind of data. It is on a root just if the noise's curve is a square root.
        colouring: ``(B,)``, from 0 for white noise to 1 for noise much coarser than a pixel.
    """

    contrast: Tensor
    floor: Tensor
    regime: Regime = Regime.BLUR
    colouring: Tensor | float = 0.0


@dataclass(frozen=True)
class Problem:
    """Sets for a batch like ``x0``, whose last ``dims`` axes are spatial.

    Attributes:
        hints: If given, ``x0`` is the blurred image, and the noise levels are to be trusted.
    """

    sets: Sequence[ConvexSet]
    x0: Tensor
    dims: int
    _: KW_ONLY
    hints: Hints | None = None

    def fidelity(self) -> tuple[Fidelity, Tensor | None]:
        """The problem as a prior sees it, and ``(B,)`` flags if some images may have no data."""
        known, hints = Knowledge.of(self.sets, self.x0.detach(), self.dims), self.hints
        if hints is not None:
            known = replace(known, boxes=[(hints.floor, None), *known.boxes])
            kind = PhotonFidelity if hints.regime.is_on_root else Fidelity
            fidelity = kind.of(known, self.x0, hints.contrast, hints.regime)
            return replace(fidelity, colouring=hints.colouring), None
        start, has_data = first_estimate(known, self.x0)
        if (regime := regime_of(known)).is_on_root:
            return PhotonFidelity.of(known, start, None, regime), has_data
        linear = Fidelity.of(known, start, contrast_for(known, start), regime)
        return with_residual_noise(linear), has_data

    def proposal(self, propose: Propose) -> Proposal:
        if self.x0.is_complex():
            parts = replace(
                self, sets=[OnParts(each) for each in self.sets], x0=Parts().adjoint(self.x0)
            )
            return Proposal(Parts()(parts.proposal(propose).light))
        fidelity, has_data = self.fidelity()
        if has_data is not None and all(flags_of(~has_data.any()[None])):
            return Proposal(self.x0)
        light = fidelity.image(propose(fidelity))
        if has_data is None:
            return Proposal(light)
        # Where the data holds NaN, the engine is to say so and return x0, as `solve` does.
        is_usable = has_data & flat(light.detach()).isfinite().all(1)
        return Proposal(light.where(spread(is_usable, light), self.x0))


def regime_of(known: Knowledge) -> Regime:
    """For a problem with no hints."""
    if known.counts_photons:
        return Regime.ANY_COUNTS
    return Regime.ANY if known.measurements else Regime.GAPS
