"""A problem: measurements and constraints on a batch. It can be cut to a window."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import flags_of, flat, spread
from torchfej.core.windows import Window
from torchfej.engine.result import Result
from torchfej.priors.choice import Propose
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.regime import Regime
from torchfej.priors.start import contrast_for, first_estimate, with_residual_noise
from torchfej.sets.base import ConvexSet, ForRows
from torchfej.sets.parts import OnParts, Parts
from torchfej.sets.rows import Rows

Engine = Callable[[Sequence[ConvexSet], Tensor], Result]
"""Moves a proposal into sets, and reports."""


class Proposal(NamedTuple):
    """A prior's answer, and if it matters, the light that each sample got from beyond it."""

    light: Tensor
    stray: Tensor | None = None


class Hints(NamedTuple):
    """What was read off a blurred image, and a prior would otherwise guess from the sets.

    Attributes:
        contrast: ``(B,)``, on the noise's curve. All windows of an image share it.
        floor: The least light that the prior may propose.
        is_counted: Whether the values are photon counts, which may span decades and be measured.
        is_photograph: Whether a camera has processed them.
        colouring: ``(B,)``, from 0 for white noise to 1 for noise much coarser than a pixel.
        is_night: Whether it is a dark photograph with blown lamps.
    """

    contrast: Tensor
    floor: Tensor
    is_counted: bool = False
    is_photograph: bool = False
    colouring: Tensor | float = 0.0
    is_night: bool = False
    regime: Regime | None = None


@dataclass(frozen=True)
class Problem:
    """Sets for a batch like ``x0``, whose last ``dims`` axes are spatial.

    Attributes:
        hints: If given, ``x0`` is the blurred image, and the noise levels are to be trusted.
        needs_graph: Whether a gradient may be wanted, or a user's code is called.
    """

    sets: Sequence[ConvexSet]
    x0: Tensor
    dims: int
    _: KW_ONLY
    hints: Hints | None = None
    needs_graph: bool = True

    def tiles(self) -> list[Window]:
        """The windows in which the prior works."""
        return [Window.whole(self.x0.shape)]

    def window(self, window: Window) -> "Problem":
        """Some of the images; or a part of them, if every set is pixelwise."""
        x0 = self.x0
        if window == Window.whole(x0.shape):
            return self
        rows = Rows(x0, torch.arange(window.images.start, window.images.stop, device=x0.device))
        sets = [each.for_window(x0, window.cut) or ForRows(each, rows) for each in self.sets]
        return Problem(sets, window.cut(x0), self.dims, needs_graph=self.needs_graph)

    def fidelity(self) -> tuple[Fidelity, Tensor | None]:
        """The problem as a prior sees it, and ``(B,)`` flags if some images may have no data."""
        known, hints = Knowledge.of(self.sets, self.x0.detach(), self.dims), self.hints
        if hints is None:
            start, has_data = first_estimate(known, self.x0)
            if known.counts_photons:
                return PhotonFidelity.of(known, start), has_data
            linear = Fidelity.of(known, start, contrast_for(known, start))
            return with_residual_noise(linear), has_data
        if (regime := hints.regime) is not None:
            hints = hints._replace(is_counted=regime.is_counted, is_photograph=regime.is_photograph)
            hints = hints._replace(is_night=regime is Regime.NIGHT)
        known = replace(known, boxes=[(hints.floor, None), *known.boxes])
        make = PhotonFidelity.of if known.counts_photons else Fidelity.of
        fidelity = replace(make(known, self.x0, hints.contrast), is_blur=True)
        fidelity = replace(fidelity, is_counted=hints.is_counted, is_photograph=hints.is_photograph)
        return replace(fidelity, colouring=hints.colouring, is_night=hints.is_night), None

    def proposal(self, propose: Propose) -> Proposal:
        if self.x0.is_complex():
            parts = replace(
                self, sets=[OnParts(each) for each in self.sets], x0=Parts().adjoint(self.x0)
            )
            return Proposal(Parts()(parts.proposal(propose).light))
        fidelity, has_data = self.fidelity()
        if has_data is not None and all(flags_of(~has_data)):
            return Proposal(self.x0)
        light = fidelity.image(propose(fidelity))
        if has_data is None:
            return Proposal(light)
        # Where the data holds NaN, the engine is to say so and return x0, as `solve` does.
        is_usable = has_data & flat(light.detach()).isfinite().all(1)
        return Proposal(light.where(spread(is_usable, light), self.x0))

    def certified(self, proposal: Proposal, engine: Engine) -> Result:
        return engine(self.sets, proposal.light)
