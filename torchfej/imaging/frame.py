"""The problem that `deblur` states: a blurred frame, the estimates made of it, and constraints."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfej.core.fourier import crop, fast_size, pad
from torchfej.core.tensors import divide_finite, spread
from torchfej.core.windows import Window, for_images, in_bands, windows
from torchfej.estimates.reading import Estimates
from torchfej.imaging.canvas import Canvas, margins_for
from torchfej.imaging.certificate import FrameBall, Part, certify_in_windows
from torchfej.imaging.findings import Misfit, Remark, clipped_shares, findings_of
from torchfej.imaging.halved import Halved, is_wide
from torchfej.imaging.resolution import at_resolution
from torchfej.imaging.result import DeblurResult
from torchfej.operators.base import FunctionOperator, LinearOperator
from torchfej.operators.blur import Blur, kernel_reach, summed
from torchfej.operators.sampling import Mask
from torchfej.operators.varying import AnyBlur
from torchfej.priors.network import ALIGNMENT
from torchfej.priors.problem import Engine, Problem, Proposal
from torchfej.sets.box import Box
from torchfej.sets.likelihood import Measurement

# Overlap beyond the kernel's reach, in pixels, by number of dimensions: border effects go this far.
_CONTEXT = {2: 16, 3: 4}
_USUAL_OVERLAP = 64
_LEAST_UNEVENNESS = 0.8
_CERTIFIED_SIDE = 1024  # a larger window of the certificate would set the peak of memory
# A 3-D tile has as many voxels as this many 2-D tiles, and at most this depth. Any larger, and each
# temporary would be allocated anew from the operating system, at a third of the speed.
_SLICES_OF_A_TILE, _DEEPEST_TILE = 12, 96
# Beyond this radius a 3-D kernel is faint haze. A tile's margin models that, so it adds no overlap.
_WIDEST_CORE = 20
_TRACE = 0.01  # a sample that gets more of its light from kept pixels says nothing of the result


def default_tile(device: torch.device, dims: int) -> int:
    """Larger tiles overlap less, and a GPU is fastest on few launches. They need more memory."""
    return 512 if dims == 3 or device.type == "cpu" else 960


def overlaps_for(kernel: Tensor) -> list[int]:
    """How far a window must read beyond its share, along each axis of a batch's kernel."""
    dims, reaches = kernel.ndim - 2, [taps // 2 for taps in kernel.shape[2:]]
    return [
        (reach if dims == 2 else min(reach, _WIDEST_CORE)) + _CONTEXT[dims] for reach in reaches
    ]


@dataclass(frozen=True, kw_only=True)
class Frame(Problem):
    """``x0`` is the blurred batch as it was given, and ``sets`` are the user's constraints.

    The measurement is kept as pixels. It becomes a set only in a window, which saves memory.

    Attributes:
        blur: Periodic, with a kernel for each image and channel, or one for all.
        smoothness: A factor on the noise level that the prior assumes.
        tile: The side of a tile.
        restored_share: If any pixel is to come back as it was: 0 there, and 1 where restored.
        unevenness: As in `Stated`.
        resolution: The full width at half maximum of a point in the result, if not a pixel.
    """

    estimates: Estimates
    blur: AnyBlur
    smoothness: float
    tile: int
    restored_share: Tensor | None = None
    unevenness: Tensor | None = None
    resolution: float | None = None

    @property
    def needs_stray(self) -> bool:
        """Whether few samples or none read only from inside the frame, as in any stack."""
        pairs = zip(self.blur.kernel.shape[2:], self.x0.shape[2:], strict=True)
        return self.dims == 3 or any(2 * taps > size for taps, size in pairs)

    @cached_property
    def is_halved(self) -> bool:
        """Whether the prior works at half the size, since an estimated blur is so wide."""
        is_plain = self.unevenness is None and not any(each.shapes_detail for each in self.sets)
        if self.estimates.residual_share is None or self.needs_stray or not is_plain:
            return False
        return isinstance(self.blur, Blur) and is_wide(self.blur.kernel)

    def tiles(self) -> list[Window]:
        # A set of whole images keeps them in one piece, if the prior or stray light must meet it.
        if any(not s.is_pixelwise and (s.shapes_detail or self.needs_stray) for s in self.sets):
            return super().tiles()
        # Small images share a tile: on a CPU, as many as fit the cache.
        return self._windows(self.tile * (1 + self.is_halved), 2**18 if self.x0.is_cpu else 2**23)

    def cut(self, window: Window) -> "Frame":
        """A part of all its images, as a frame of its own with the same estimates."""
        own, maps = self.estimates, ("restored_share", "unevenness")
        hints = own.hints._replace(floor=window.cut(own.hints.floor))
        return replace(
            self,
            sets=Problem.window(self, window).sets,
            x0=window.cut(self.x0),
            estimates=replace(own, observation=own.observation.within(window), hints=hints),
            blur=self.blur._for_window(window, self.x0.shape[2:], [(0, 0)] * self.dims),
            **{n: window.cut(getattr(self, n)) for n in maps if getattr(self, n) is not None},  # type: ignore[arg-type]
        )

    def window(self, window: Window) -> Problem:
        own = for_images(self.estimates, window.images)
        seen = self.estimates.observation.within(window).mapped(own.encoding.inverse)
        noise = replace(own.assumed, level=self.smoothness * own.assumed.level)
        if self.unevenness is not None:
            # A prior denoises at one level, which the quietest pixels must not set.
            shares = window.cut(self.unevenness).clamp_min(_LEAST_UNEVENNESS)
            noise = replace(noise, level=spread(noise.level, shares) * shares)
        hints = own.hints._replace(floor=window.cut(self.estimates.hints.floor))
        if self.is_halved:
            return Halved.of(seen, self.blur.kernel, noise, hints, own.residual_share)
        margins = margins_for(self.blur.kernel, seen.pixels.shape[2:])
        blur = self.blur._for_window(window, self.x0.shape[2:], margins)
        canvas = Canvas.around(seen, blur, noise, hints, margins)
        if guides := [each for each in self.sets if each.shapes_detail]:
            guides = list(Problem(guides, self.x0, self.dims).window(window).sets)
            canvas = canvas.guided_by(guides, own.encoding, own.high)
        return replace(canvas, residual_share=own.residual_share, tells_stray=self.needs_stray)

    def certified(self, proposal: Proposal, engine: Engine) -> DeblurResult:
        estimates, light = self.estimates, proposal.light
        if estimates.observation.has_gaps:  # an image with no observed pixel is not restored
            light.masked_fill_(spread(estimates.observation.darkest.isinf(), light), math.nan)
        if self.resolution is not None:
            light = at_resolution(light, self.resolution)
        clipped, of_a_source = clipped_shares(light, estimates)
        findings = findings_of(estimates, clipped, of_a_source)
        parts = super().tiles()
        if all(each.is_pixelwise for each in self.sets):
            side = max(self.tile, min(2 * self.tile, _CERTIFIED_SIDE))
            parts = self._windows(self.tile if self.needs_stray else side)
        level = estimates.tolerated * max(1, self.smoothness)
        result, fit = certify_in_windows(
            self._returned(light), parts, partial(self._part, proposal, light), level, engine
        )
        misfit = (fit.rms / estimates.noise.level).where(fit.rms != 0, 0).detach()
        misfits = Misfit.of_failures(result.status, misfit, fit.stored_rms)
        remarks = (Remark.HALVED,) * self.is_halved
        return DeblurResult(
            **vars(result),
            noise=estimates.typical_noise,
            sensor=estimates.sensor,
            clipped=clipped,
            misfit=misfit,
            findings=tuple(a + remarks + b for a, b in zip(findings, misfits, strict=True)),
        )

    def _windows(self, side: int, most_values: int | None = None) -> list[Window]:
        shape, overlaps = self.x0.shape, overlaps_for(self.blur.kernel)
        if self.dims == 2:
            # Or a long kernel's tiles would be mostly overlap.
            sides = [round(side * max(1, overlap / _USUAL_OVERLAP)) for overlap in overlaps]
        else:
            depth = min(shape[2], _DEEPEST_TILE, side)
            sides = [depth] + [round(side * min(1, math.sqrt(_SLICES_OF_A_TILE / depth)))] * 2
        # They start on the network's coarsest grid, so that overlapping ones treat a pixel alike.
        return windows(shape, sides, overlaps, ALIGNMENT, most_values)

    def _returned(self, light: Tensor) -> Tensor:
        """The proposal as the user gets it: encoded, clipped, and with the pixels that are kept."""
        own = self.estimates
        x = in_bands(lambda band: own.encoding(band).clamp(*own.range_for(band)), light)
        if self.restored_share is None:
            return x
        return self.x0.where(self.x0.isfinite(), x).lerp(x, self.restored_share)

    def _part(self, proposal: Proposal, shown: Tensor, window: Window) -> Part:
        """The sets that a window of the result must lie in.

        The ball is over the samples whose blur reads only from returned, restored pixels, so anyone
        can check it. Where those are too few, the light from outside is taken as it was proposed.
        """
        own, blur, light = self.estimates, self.blur, window.cut(proposal.light)
        sizes, edges = light.shape[2:], window.overlaps
        if proposal.stray is None:
            pairs = zip(edges, kernel_reach(blur.kernel, self.dims), strict=True)
            edges = [(max(edge[0], reach[0]), max(edge[1], reach[1])) for edge, reach in pairs]
            margins = [(0, fast_size(size, 2) - size) for size in sizes]
        else:
            margins = list(margins_for(blur.kernel, sizes))
        blur = blur._for_window(window, self.x0.shape[2:], margins)
        both = summed(edges, margins)
        operator: LinearOperator = FunctionOperator(
            lambda x: crop(blur(pad(x, margins)), both),
            lambda y: crop(blur.adjoint(pad(y, both)), margins),
        )
        seen = own.observation.within(window)
        seen = replace(seen, pixels=crop(seen.pixels, edges)).mapped(own.encoding.inverse)
        (lower, upper), (low, high) = seen.bounds(), own.range_for(light)
        # The result need not hold light above its range, nor detail finer than its resolution.
        withheld, is_free = light - window.cut(shown).minimum(own.encoding.inverse(high)), None
        if self.restored_share is not None:
            is_free = window.cut(self.restored_share) == 1
            is_mixed = operator((~is_free).to(light.dtype).expand_as(light)) > _TRACE
            lower, upper = (
                lower.masked_fill(is_mixed, -math.inf),
                upper.masked_fill(is_mixed, math.inf),
            )
            withheld = withheld.where(is_free, light)
        stray = None if proposal.stray is None else crop(window.cut(proposal.stray), edges)
        if self.unevenness is not None:  # each sample in units of its own noise
            weights = crop(window.cut(self.unevenness), edges).reciprocal()
            operator, stray = Mask(weights) @ operator, None if stray is None else weights * stray
            lower, upper = (divide_finite(end, 1 / weights) for end in (lower, upper))
        data = Measurement(operator, lower, upper, own.noise)
        ball = FrameBall(data, own.encoding, withheld, stray, is_free)
        return Part(ball, Box(low, high), Problem.window(self, window).sets)
