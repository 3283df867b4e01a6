"""Deblurring with a kernel: screen the pixels, estimate the sensor, state a problem, solve it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import any_of, spread
from torchfej.core.windows import Window, for_images, sum_in_bands
from torchfej.engine.fallback import NEAR_MISS
from torchfej.engine.result import Result
from torchfej.engine.solve import UNCHECKED_STEPS, certify
from torchfej.estimates.observation import Observation
from torchfej.estimates.reading import Estimates, Reading
from torchfej.estimates.sensor import Stated
from torchfej.estimates.unexplained import find_unexplained
from torchfej.imaging.frame import Frame, overlaps_for
from torchfej.imaging.light import are_srgb
from torchfej.imaging.result import DeblurResult, joined
from torchfej.operators.varying import AnyBlur
from torchfej.priors.choice import Propose
from torchfej.priors.problem import Problem
from torchfej.priors.restore import solve_problem
from torchfej.sets.base import ConvexSet

# The engine's step limits, as (without, with) constraints. A residual that takes longer to remove
# is not noise, and fitting it would only add ringing.
_STEPS, _UNCHECKED_STEPS = (15, 400), (3, UNCHECKED_STEPS)


class Screened(NamedTuple):
    """A batch with NaN at the samples that never passed through the blur.

    Attributes:
        defects: ``(B,)``, how many of them are to be filled in.
        overlays: If there are any, true at those that are to come back as they were.
    """

    observation: Observation
    defects: Tensor
    overlays: Tensor | None

    @classmethod
    def of(cls, batch: Tensor, kernel: Tensor | None) -> "Screened":
        found = find_unexplained(batch.detach(), kernel)
        if found is None:
            none = batch.new_zeros(len(batch), dtype=torch.long)
            return cls(Observation.of(batch, has_gaps=False), none, None)
        defects, overlays = found
        seen = Observation.of(batch.masked_fill(defects | overlays, math.nan), has_gaps=True)
        return cls(
            seen, sum_in_bands(torch.clone, defects), overlays if any_of(overlays)[0] else None
        )

    def again(self, kernel: Tensor) -> "Screened":
        """With those too that only a kernel tells."""
        seen, defects, overlays = self.of(self.observation.pixels, kernel)
        if self.overlays is not None:
            overlays = self.overlays if overlays is None else overlays | self.overlays
        return Screened(seen, self.defects + defects, overlays)


@dataclass(frozen=True)
class Job:
    """A call of `deblur`.

    Attributes:
        problem: The batch as it was given, and the user's constraints.
        dtype: The result's. The computation may use a wider one.
        region: The rows and columns that are wanted, if not all.
    """

    problem: Problem
    stated: Stated
    propose: Propose
    smoothness: float
    tile: int
    dtype: torch.dtype
    progress: Callable[[float], object] | None
    resolution: float | None = None
    region: tuple[slice, ...] | None = None

    def for_images(self, images: slice) -> "Job":
        """For consecutive images, whose progress it reports as their part of the batch's."""
        shape, progress = self.problem.x0.shape, self.progress
        first, count = images.start / shape[0], (images.stop - images.start) / shape[0]
        return replace(
            self,
            problem=self.problem.window(Window.whole(shape, images)),
            stated=for_images(self.stated, images),
            progress=progress and (lambda share: progress(min(1, round(first + share * count, 9)))),
        )

    def restored(
        self,
        screened: Screened,
        blur: AnyBlur,
        kernel_error: Tensor | None = None,
        holds: Tensor | None = None,
    ) -> DeblurResult:
        """``kernel_error`` and ``holds`` are those of an `Identified` kernel, at full size."""
        reading = Reading.of(screened.observation, blur.kernel, self.stated)
        result = self._as_read(reading, screened, blur, kernel_error, holds)
        if not (is_unchecked() and reading.may_be_counted):
            return result
        # Without a read from the device there is no branch, so both ways are taken.
        counts = self._as_read(reading.as_counts(), screened, blur, kernel_error, holds).x
        return replace(result, x=counts.where(spread(reading.growth.is_evident, counts), result.x))

    def _as_read(
        self,
        reading: Reading,
        screened: Screened,
        blur: AnyBlur,
        kernel_error: Tensor | None,
        holds: Tensor | None,
    ) -> DeblurResult:
        results, shape = [], self.problem.x0.shape
        for images, estimates in reading.estimates(are_srgb(reading), kernel_error):
            job, own = self.for_images(images), for_images(screened, images)
            whole, margins = Window.whole(shape, images), [(0, 0)] * blur.dims
            results.append(
                job.solved(own, estimates, blur._for_window(whole, shape[2:], margins), holds)
            )
        return joined(results, self.problem.x0)

    def solved(
        self, screened: Screened, estimates: Estimates, blur: AnyBlur, holds: Tensor | None = None
    ) -> DeblurResult:
        frame, window = self._frame(screened, estimates, blur, holds), None
        if self.region is not None:
            whole = Window.whole(frame.x0.shape).read
            pairs = zip(self.region, overlaps_for(blur.kernel)[-2:], whole[-2:], strict=True)
            read = (
                slice(max(0, p.start - 2 * n), min(a.stop, p.stop + 2 * n)) for p, n, a in pairs
            )
            window = Window((*whole[:-2], *read), (*whole[:-2], *self.region))
            frame = frame.cut(window)
        result = solve_problem(frame, self.propose, self.engine, self.progress)
        assert isinstance(result, DeblurResult)
        return result if window is None else replace(result, x=window.kept(result.x))

    def engine(self, sets: Sequence[ConvexSet], x: Tensor) -> Result:
        is_constrained = bool(self.problem.sets)
        steps = (_UNCHECKED_STEPS if is_unchecked() else _STEPS)[is_constrained]
        result = certify(sets, x, is_proposal=True, stall_after=steps)
        if not is_unchecked():
            return result
        # The compromise of a checked run: where the ball was missed, only the constraints hold.
        if is_constrained:
            firm = [each for each in sets if not each.is_measured]
            x = certify(firm, x, is_proposal=True, stall_after=steps // 5).x
        return replace(result, x=result.x.where(spread(result.violation < NEAR_MISS, x), x))

    def _frame(
        self, screened: Screened, own: Estimates, blur: AnyBlur, share: Tensor | None
    ) -> Frame:
        problem, seen, overlays = self.problem, own.observation, screened.overlays
        own = replace(own, sensor=replace(own.sensor, defects=screened.defects))
        if self.dtype == torch.float16:  # sharpening overshoots, and must not overflow
            largest = torch.finfo(self.dtype).max
            own = replace(own, low=own.low.clamp_min(-largest), high=own.high.clamp_max(largest))
        if share is not None:  # where the kernel does not apply, the samples are unobserved
            pixels = seen.pixels.masked_fill(share == 0, math.nan)
            own = replace(own, observation=replace(seen, pixels=pixels, has_gaps=True))
        if overlays is not None:
            share = (~overlays).to(seen.pixels.dtype) * (1 if share is None else share)
            own = replace(own, overlaid=sum_in_bands(torch.clone, overlays) / overlays[0].numel())
        given, ends = problem.x0, self.stated.value_range
        return Frame(
            problem.sets,
            given if share is None or ends is None else given.clamp(*ends),
            problem.dims,
            needs_graph=problem.needs_graph,
            estimates=own,
            blur=blur,
            resolution=self.resolution,
            smoothness=self.smoothness,
            tile=self.tile,
            restored_share=share,
            unevenness=self.stated.unevenness,
        )
