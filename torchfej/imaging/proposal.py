"""From estimates to the prior's proposal, tile by tile. The same estimates may serve any kernel."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.heap import release_freed_memory, releasing
from torchfej.engine.result import Result, Status
from torchfej.estimates.background import background_floor
from torchfej.estimates.canvas import Canvas
from torchfej.estimates.summary import Estimates
from torchfej.imaging.certificate import certify_canvas
from torchfej.imaging.tiles import Tile, tiles_of
from torchfej.operators.autograd import untracked_if
from torchfej.operators.host import is_unchecked
from torchfej.operators.tensors import flags_of, spread
from torchfej.operators.transfers import reusing_transfers
from torchfej.priors.choice import Propose

Reports = list[tuple[slice, Result]]
"""For each tile, its images and their report."""


@dataclass(frozen=True)
class Proposer:
    """How a batch is to be restored.

    Attributes:
        propose: The prior.
        smoothness: A factor on the noise level that the prior assumes.
        tile: The side of a tile.
        needs_graph: Whether a gradient may be wanted, or a user's code is called.
        progress: Called with the share of the tiles that is done.
    """

    propose: Propose
    smoothness: float
    tile: int
    needs_graph: bool
    progress: Callable[[float], object] | None = None

    def __call__(
        self, estimates: Estimates, kernel: Tensor, certifies: bool = False
    ) -> tuple[Tensor, Reports]:
        """The proposal in linear light, not yet clipped from above, and the tiles' reports.

        There are reports only with ``certifies``, which certifies each tile on its own canvas.
        """
        seen, scales = estimates.observation, _scales_of(estimates)
        tiles = tiles_of(seen.pixels, kernel.shape[2:], self.tile, scales)
        if len(tiles) > 1:
            release_freed_memory()
        proposal = torch.zeros_like(seen.pixels, memory_format=torch.contiguous_format)
        reports: Reports = []
        for done, tile in enumerate(releasing(tiles), 1):
            with reusing_transfers():
                with untracked_if(not self.needs_graph and not certifies):
                    canvas = self._canvas(estimates, kernel, tile, scales[tile.images.start])
                    x = canvas.restored(self.propose)
                    if estimates.misfit_share is not None:
                        x = canvas.with_residual(x, estimates.misfit_share[tile.images])
                if certifies:
                    result = self._certified(x, canvas, estimates.tolerated_noise[tile.images])
                    x = result.x
                    reports.append((tile.images, replace(result, x=proposal)))
            tile.add_to(proposal, canvas.photograph(x))
            if self.progress is not None:
                self.progress(done / len(tiles))
        if len(tiles) > 1:
            release_freed_memory()
        if seen.has_gaps:  # an image with no observed pixel must not pass for restored
            proposal.masked_fill_(spread(seen.darkest.isinf(), proposal), math.nan)
        return proposal, reports

    def as_part(self, part: int, parts: int) -> "Proposer":
        """A copy that reports its progress as one of ``parts`` equal parts of the work."""
        progress = self.progress
        return replace(self, progress=progress and (lambda share: progress((part + share) / parts)))

    def _certified(self, x: Tensor, canvas: Canvas, noise: Tensor) -> Result:
        judged = replace(canvas, noise=noise * max(1, self.smoothness))
        result = certify_canvas(x, judged)
        if canvas.origin is not None or all(s is Status.FEASIBLE for s in result.status):
            return result
        # Retry on the square-root scale: even under white noise, its multiplicative steps
        # concentrate the light of point sources, such as beads, far sooner.
        second = canvas.on_a_root().restored(self.propose)
        retried = certify_canvas(second, judged)
        if not any(flags_of(is_better := retried.converged & ~result.converged)):
            return result
        return certify_canvas(second.where(spread(is_better, x), x), judged)

    def _canvas(self, estimates: Estimates, kernel: Tensor, tile: Tile, scale: "_Scale") -> Canvas:
        images, seen = tile.images, estimates.observation.part(*tile.read)
        kernel = kernel if len(kernel) == 1 else kernel[images]
        noise = self.smoothness * estimates.assumed_noise[images]
        canvas = Canvas.around(seen, kernel, noise, estimates.floor[images])
        if scale is _Scale.EVEN:
            return canvas
        origin, floor = spread(estimates.origin[images], canvas.start), canvas.floor
        if canvas.start.ndim == 4 and scale is _Scale.COUNTS:
            root = (canvas.photograph(canvas.start).detach() - origin).relu().sqrt()
            sky = background_floor(root, estimates.assumed_noise[images], max(kernel.shape[2:]))
            sky = canvas.continued(sky.expand_as(root))
            floor = floor.maximum(origin + sky.relu().square())
        chroma = estimates.chroma[images] if seen.pixels.shape[1] == 3 else None
        canvas = replace(canvas, is_photograph=scale is _Scale.PHOTOGRAPH and kernel.ndim == 4)
        return replace(canvas, origin=estimates.origin[images], chroma=chroma, floor=floor)


class _Scale(enum.Enum):
    """The scale that the prior works on: linear light (``EVEN``), or its square root.

    The square root is for blown highlights (``LAMPS``), sRGB or noisy chroma (``PHOTOGRAPH``), and
    photon noise (``COUNTS``).
    """

    EVEN = enum.auto()
    LAMPS = enum.auto()
    PHOTOGRAPH = enum.auto()
    COUNTS = enum.auto()


def _scales_of(estimates: Estimates) -> list[_Scale]:
    if not estimates.has_roots:
        return [_Scale.EVEN] * len(estimates.origin)
    if is_unchecked():
        return [_scale_for(True, light != "srgb", True) for light in estimates.sensor.light]
    is_photograph = estimates.is_srgb | (estimates.chroma > 1)
    facts = estimates.origin.isfinite(), estimates.is_counted, is_photograph
    flags = flags_of(torch.stack(facts, 1).flatten())
    return [_scale_for(*flags[first : first + 3]) for first in range(0, len(flags), 3)]


def _scale_for(is_rooted: bool, is_counted: bool, is_photograph: bool) -> _Scale:
    if not is_rooted:
        return _Scale.EVEN
    return _Scale.COUNTS if is_counted else _Scale.PHOTOGRAPH if is_photograph else _Scale.LAMPS
