"""The sets that a deblurred image must lie in, and the engine's report on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.compromise import NEAR_MISS
from torchfej.engine.heap import release_freed_memory, releasing
from torchfej.engine.result import History, Result, Status
from torchfej.engine.solve import TOLERANCE, UNCHECKED_STEPS, certify
from torchfej.estimates.canvas import Canvas, ball_around
from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.host import is_unchecked
from torchfej.operators.tensors import is_traced, is_true, norm, spread
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.interval_ball import IntervalBall, observed_count
from torchfej.sets.noise import noise_radius

CONFIDENCE = 0.99

# Step limits, as (without, with) user constraints. A residual that takes longer to remove is not
# noise, and fitting it would only add ringing.
_STEPS, _UNCHECKED_STEPS = (15, 400), (3, UNCHECKED_STEPS)
_LARGE = 2**21
# Correcting a band disturbs the last rows of the previous one, so each overcorrects by this share.
_SPARE = 0.1


@dataclass(frozen=True)
class Evidence:
    """What a result must agree with, in linear light. The last four are as in `Estimates`."""

    observation: Observation
    kernel: Tensor
    noise: Tensor
    origin: Tensor | None
    low: Tensor
    high: Tensor

    def part(self, images: slice, channels: slice, rows: slice) -> "Evidence":
        kernel = self.kernel.expand(*self.observation.pixels.shape[:2], *self.kernel.shape[2:])
        return Evidence(
            self.observation.part(images, channels, rows),
            kernel[images, channels],
            self.noise[images],
            None if self.origin is None else self.origin[images],
            self.low[images],
            self.high[images],
        )

    def box(self) -> Box:
        return Box(*(spread(bound, self.observation.pixels) for bound in (self.low, self.high)))

    def clip_(self, x: Tensor) -> Tensor:
        """Clip to the range: in place, to spare a large copy, unless a gradient is wanted."""
        ends = (spread(end, x) for end in (self.low, self.high))
        return x.clamp(*ends) if is_traced(x) else x.clamp_(*ends)

    def ball(self, proposal: Tensor, radius: Tensor | None = None) -> IntervalBall:
        """The residual ball, over the pixels whose blur reads only from inside the frame.

        It thus needs nothing from beyond the border, so anyone can check it from the result.
        """
        dims = proposal.ndim - 2
        reach = zip(kernel_reach(self.kernel, dims), proposal.shape[2:], strict=True)
        inner = [slice(before, size - after) for (before, after), size in reach]
        lower, upper = self.observation.crop(inner).bounds()
        blur = Blur(self.kernel, "valid", dims=dims)
        # Light above the result's range is reported as clipped, so the result need not explain it.
        is_band = radius is not None
        clipped = (proposal - spread(self.high, proposal)).relu()
        if not (is_band and is_true(clipped == 0)):  # only a large image repays the check
            lower = lower - blur(clipped).relu()
        if radius is None:
            radius = self.noise * _unit_radius(observed_count(lower, upper))
        return ball_around(blur, lower, upper, radius, self.noise, self.origin)


def has_inner_pixels(batch: Tensor, kernel: Tensor) -> bool:
    return all(taps <= size for taps, size in zip(kernel.shape[2:], batch.shape[2:], strict=True))


def certify_frame(proposal: Tensor, evidence: Evidence, constraints: Sequence[ConvexSet]) -> Result:
    """A result in the residual ball, the range and the constraints; else a compromise, and why."""
    if constraints or proposal[0].numel() <= _LARGE or is_unchecked():
        return certify_within(proposal, evidence.box(), [evidence.ball(proposal), *constraints])
    return _certify_in_bands(proposal, evidence)


def certify_within(proposal: Tensor, box: Box, sets: Sequence[ConvexSet]) -> Result:
    is_constrained = not all(each.is_measured for each in sets) or len(sets) > 1
    steps = (_UNCHECKED_STEPS if is_unchecked() else _STEPS)[is_constrained]
    result = certify([*sets, box], box(proposal), is_proposal=True, stall_after=steps)
    x = result.x
    if is_unchecked() and not is_constrained:  # the compromise of a checked run
        x = x.where(spread(result.violation < NEAR_MISS, x), proposal)
    return replace(result, x=box(x))  # exactly inside, not only within the tolerance


def certify_canvas(proposal: Tensor, canvas: Canvas) -> Result:
    """Certify over every pixel, taking the light from beyond the frame from the proposal.

    This is for a stack or a large kernel, where few pixels or none read only from inside the frame.
    Under white noise the prior's splitting is slow to find that light, so the border is left out.
    """
    if canvas.origin is None:
        canvas = canvas.without_border()
    radius = canvas.noise * _unit_radius(observed_count(canvas.lower, canvas.upper))
    return certify_within(proposal, Box(canvas.floor), [canvas.ball(radius)])


def worst_of(reports: Sequence[tuple[slice, Result]], x: Tensor) -> Result:
    """One report for the batch ``x`` from those on its parts: for each image, the worst."""
    if is_unchecked():
        return replace(reports[0][1], x=x)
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


def _certify_in_bands(proposal: Tensor, evidence: Evidence) -> Result:
    """Certify large images one band of rows at a time and in place, to save memory."""
    x = proposal.clone() if proposal.requires_grad else proposal
    reports = [
        (slice(image, image + 1), _move_bands(x, evidence, _bands(image, x, evidence.kernel)))
        for image in range(len(x))
    ]
    release_freed_memory()
    return worst_of(reports, evidence.clip_(x))


def _move_bands(x: Tensor, evidence: Evidence, bands: Sequence[tuple[slice, ...]]) -> Result:
    """Shrink each band's residual by the same factor, so that the whole image is in its ball."""
    lengths, radius = _residual_lengths(x, evidence, bands)
    is_inside, reports = is_true(lengths.norm() <= radius), []
    share = (1 + (1 + _SPARE) * (radius / lengths.norm() - 1)).nan_to_num(0.0).relu()
    for band, length in zip(releasing(bands), lengths.split(1), strict=True):
        own, part = x[band].clone(), evidence.part(*band)
        balls = [] if is_inside else [part.ball(own, (share * length).nan_to_num(0.0))]
        result = certify_within(own, part.box(), balls)
        reports.append((slice(0, 1), replace(result, x=x)))
        if result.status[0] is not Status.FEASIBLE:
            break
        x[band] = result.x + (own - spread(part.high, own)).relu()  # the ball allows for this light
    report = worst_of(reports, x[bands[0][0]])
    if is_inside or report.status[0] is Status.NOT_FINITE:
        return report
    violation = (_residual_lengths(x, evidence, bands)[0].norm() / radius - 1).detach().relu()
    status = Status.FEASIBLE if is_true(violation <= TOLERANCE) else Status.STALLED
    return replace(report, status=(status,), violation=violation)


def _bands(image: int, batch: Tensor, kernel: Tensor) -> list[tuple[slice, ...]]:
    """Bands of rows, overlapping so that each pixel of the residual is in exactly one."""
    channels, height, width = batch.shape[1:]
    overlap = kernel.shape[2] - 1
    rows = max(_LARGE // (2 * width), 4 * overlap, 1)
    return [
        (slice(image, image + 1), slice(channel, channel + 1), slice(top, top + rows + overlap))
        for top in range(0, height - overlap, rows)
        for channel in range(channels)
    ]


def _residual_lengths(
    x: Tensor, evidence: Evidence, bands: Sequence[tuple[slice, ...]]
) -> tuple[Tensor, Tensor]:
    """The residual norm of each band of one image, and the radius of that image's ball."""

    def measure(band: tuple[slice, ...]) -> Tensor:
        own, part = x[band].clone(), evidence.part(*band)
        ball = part.ball(own, part.noise)
        residual, _ = ball._residual(ball.operator(part.box()(own)))
        return torch.cat([observed_count(ball.lower, ball.upper), norm(residual)])

    counts, lengths = torch.stack([measure(band) for band in releasing(bands)], 1)
    return lengths, evidence.noise[bands[0][0]] * _unit_radius(counts.sum())


def _unit_radius(count: Tensor) -> Tensor:
    """`noise_radius` for Gaussian noise of level one, on the device."""
    chance = noise_radius(1, sigma=1, confidence=CONFIDENCE) ** 2 - 1
    return (count + chance * count.sqrt()).sqrt()
