"""The sets that a deblurred image must lie in, and the engine's report on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.result import History, Result, Status
from torchfej.engine.solve import certify
from torchfej.estimates.canvas import Canvas, ball_around
from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.tensors import is_true, norm, spread
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.interval_ball import IntervalBall, observed_count
from torchfej.sets.noise import noise_radius

CONFIDENCE = 0.99

# A residual that takes longer to remove is not noise, and fitting it would only add ringing.
_ITERATIONS, _ITERATIONS_WITH_CONSTRAINTS = 15, 400
_LARGE = 2**21


@dataclass(frozen=True)
class Evidence:
    """What a result must agree with, as light. The last four are as in `Estimates`."""

    observation: Observation
    kernel: Tensor
    noise: Tensor
    origin: Tensor
    low: Tensor
    high: Tensor

    def part(self, images: slice, channels: slice) -> "Evidence":
        kernel = self.kernel.expand(*self.observation.pixels.shape[:2], *self.kernel.shape[2:])
        return Evidence(
            self.observation.part(images, channels),
            kernel[images, channels],
            *(values[images] for values in (self.noise, self.origin, self.low, self.high)),
        )

    def box(self) -> Box:
        return Box(*(spread(bound, self.observation.pixels) for bound in (self.low, self.high)))

    def ball(self, proposal: Tensor, radius: Tensor | None = None) -> IntervalBall:
        """Over the pixels whose blur reads only from inside the frame, so anyone can check it."""
        dims = proposal.ndim - 2
        reach = zip(kernel_reach(self.kernel, dims), proposal.shape[2:], strict=True)
        inner = [slice(before, size - after) for (before, after), size in reach]
        lower, upper = self.observation.crop(inner).bounds()
        blur = Blur(self.kernel, "valid", dims=dims)
        # Light that the result's range cannot hold is reported apart, and is not asked of it here.
        clipped = (proposal - spread(self.high, proposal)).relu()
        if not is_true(clipped == 0):
            lower = lower - blur(clipped).relu()
        if radius is None:
            radius = self.noise * _unit_radius(observed_count(lower, upper))
        origin = None if is_true(self.origin.isinf()) else self.origin
        return ball_around(blur, lower, upper, radius, self.noise, origin)


def has_inner_pixels(batch: Tensor, kernel: Tensor) -> bool:
    return all(taps <= size for taps, size in zip(kernel.shape[2:], batch.shape[2:], strict=True))


def certify_frame(proposal: Tensor, evidence: Evidence, constraints: Sequence[ConvexSet]) -> Result:
    """A result in the residual ball, the range and the constraints; else a compromise, and why."""
    if constraints or proposal[0].numel() <= _LARGE:
        return certify_within(proposal, evidence.box(), [evidence.ball(proposal), *constraints])
    return _certify_by_plane(proposal, evidence)


def certify_within(proposal: Tensor, box: Box, sets: Sequence[ConvexSet]) -> Result:
    is_constrained = not all(each._is_measured for each in sets) or len(sets) > 1
    steps = _ITERATIONS_WITH_CONSTRAINTS if is_constrained else _ITERATIONS
    result = certify([*sets, box], box(proposal), is_proposal=True, stall_after=steps)
    return replace(result, x=box(result.x))  # exactly inside, not only within the tolerance


def certify_canvas(proposal: Tensor, canvas: Canvas) -> Result:
    """Over every pixel, with the light from beyond the frame as the proposal has it.

    This is for a stack or a large kernel, where few pixels or none read only from inside the frame.
    A splitting for even noise is slow to find that light, so it is not judged at the border.
    """
    if canvas.origin is None:
        canvas = canvas.without_border()
    radius = canvas.noise * _unit_radius(observed_count(canvas.lower, canvas.upper))
    return certify_within(proposal, Box(canvas.floor), [canvas.ball(radius)])


def worst_of(reports: Sequence[tuple[slice, Result]], x: Tensor) -> Result:
    """One report for the batch ``x`` from those on its parts: for each image, the worst."""
    rows = []
    for image in range(len(x)):
        own = [(r, image - part.start) for part, r in reports if part.start <= image < part.stop]
        rows.append(max(own, key=lambda pair: _badness(*pair)))
    longest = max((report.history for report, _ in rows), key=lambda each: len(each.iteration))

    def columns(name: str) -> Tensor:
        table = longest.seconds.new_full((len(longest.seconds), len(x)), math.nan)
        for image, (report, row) in enumerate(rows):
            values = getattr(report.history, name)[:, row]
            table[: len(values), image] = values
        return table

    tables = (columns(name) for name in ("violation", "extrapolation", "relaxation"))
    return Result(
        x,
        tuple(report.status[row] for report, row in rows),
        torch.stack([report.iterations[row] for report, row in rows]),
        torch.stack([report.violation[row] for report, row in rows]),
        History(longest.iteration, longest.seconds, *tables),
    )


def _badness(report: Result, row: int) -> tuple[bool, int]:
    checks = int(report.history.extrapolation[:, row].isfinite().sum())
    return report.status[row] is not Status.FEASIBLE, checks


def _certify_by_plane(proposal: Tensor, evidence: Evidence) -> Result:
    """One channel at a time, to save memory."""
    output, reports = proposal.clone() if proposal.requires_grad else proposal, []
    for image in range(len(proposal)):
        planes = [(slice(image, image + 1), slice(c, c + 1)) for c in range(proposal.shape[1])]
        parts = [(proposal[plane], evidence.part(*plane)) for plane in planes]
        for plane, (x, part), radius in zip(planes, parts, _shared_radii(parts), strict=True):
            result = certify_within(x, part.box(), [] if radius is None else [part.ball(x, radius)])
            output[plane] = result.x
            reports.append((plane[0], replace(result, x=output)))
            del result
    return worst_of(reports, output)


def _shared_radii(parts: Sequence[tuple[Tensor, Evidence]]) -> list[Tensor | None]:
    """Radii for an image's channels that add up, in squares, to its own. None if it is inside."""

    def measure(x: Tensor, part: Evidence) -> Tensor:
        ball = part.ball(x)
        residual, _ = ball._residual(ball.operator(part.box()(x)))
        return torch.cat([observed_count(ball.lower, ball.upper), norm(residual)])

    counts, lengths = torch.stack([measure(*part) for part in parts], 1)
    radius = parts[0][1].noise * _unit_radius(counts.sum())
    if is_true(lengths.norm() <= radius):
        return [None] * len(parts)
    return list((lengths * radius / lengths.norm()).nan_to_num(0.0).split(1))


def _unit_radius(count: Tensor) -> Tensor:
    """`noise_radius` for Gaussian noise of level one, on the device."""
    chance = noise_radius(1, sigma=1, confidence=CONFIDENCE) ** 2 - 1
    return (count + chance * count.sqrt()).sqrt()
