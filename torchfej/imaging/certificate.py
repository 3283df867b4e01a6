"""The sets that a deblurred photograph must lie in, stated on its own frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.result import Result
from torchfej.engine.solve import certify
from torchfej.estimates.observation import Observation
from torchfej.imaging.highlights import UNDERESTIMATE
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.tensors import flat, is_true, norm, spread
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.interval_ball import IntervalBall
from torchfej.sets.noise import noise_radius

CONFIDENCE = 0.99

# A residual that takes longer to remove is not noise, and fitting it would only add ringing.
_ITERATIONS, _ITERATIONS_WITH_CONSTRAINTS = 15, 400
_HIGHLIGHT = 0.05
_LARGE = 2**21


@dataclass(frozen=True)
class Evidence:
    """What a result must agree with. ``noise``, ``low`` and ``high`` are ``(B,)``."""

    observation: Observation
    kernel: Tensor
    noise: Tensor
    low: Tensor
    high: Tensor

    def part(self, images: slice, channels: slice) -> "Evidence":
        kernel = self.kernel.expand(*self.observation.pixels.shape[:2], *self.kernel.shape[2:])
        return Evidence(
            self.observation.part(images, channels),
            kernel[images, channels],
            *(values[images] for values in (self.noise, self.low, self.high)),
        )

    def box(self) -> Box:
        return Box(*(spread(bound, self.observation.pixels) for bound in (self.low, self.high)))

    def ball(self, proposal: Tensor, radius: Tensor | None = None) -> IntervalBall:
        """Over the pixels whose blur reads only from inside the frame, so anyone can check it."""
        dims = proposal.ndim - 2
        reach = zip(kernel_reach(self.kernel, dims), proposal.shape[2:], strict=True)
        inner = [slice(before, size - after) for (before, after), size in reach]
        seen = self.observation.crop(inner)
        lower, upper = seen.bounds()
        blur = Blur(self.kernel, "valid", dims=dims)
        # Light above the sensor's or the output's range is not in the result, nor known well.
        ceiling = spread(self.high.minimum(seen.white), proposal)
        highlights = proposal > ceiling + _HIGHLIGHT * spread(seen.contrast, proposal)
        if not is_true(~highlights):
            lost = blur((proposal - ceiling).where(highlights, 0)).relu()
            lower = lower - (1 + UNDERESTIMATE) * lost
        if radius is None:
            radius = self.noise * _unit_radius(lower[0].numel())
            if seen.has_gaps:
                radius = radius * flat(seen.pixels.isfinite()).to(radius.dtype).mean(1).sqrt()
        return IntervalBall(blur, lower, upper, radius)


def certify_frame(proposal: Tensor, evidence: Evidence, constraints: Sequence[ConvexSet]) -> Result:
    """A result in the residual ball, the range and the constraints; else a compromise, and why."""
    if constraints or proposal[0].numel() <= _LARGE:
        return _certify(proposal, evidence.ball(proposal), evidence.box(), constraints)
    return _certify_by_plane(proposal, evidence)


def _certify(
    proposal: Tensor, ball: IntervalBall, box: Box, constraints: Sequence[ConvexSet]
) -> Result:
    steps = _ITERATIONS_WITH_CONSTRAINTS if constraints else _ITERATIONS
    result = certify([ball, box, *constraints], box(proposal), is_proposal=True, stall_after=steps)
    return replace(result, x=box(result.x))  # exactly inside, not only within the tolerance


def _certify_by_plane(proposal: Tensor, evidence: Evidence) -> Result:
    """One channel at a time, to save memory. The report is that of each image's worst one."""
    output = proposal.clone() if proposal.requires_grad else proposal
    worst = []
    for image in range(len(proposal)):
        planes = [(slice(image, image + 1), slice(c, c + 1)) for c in range(proposal.shape[1])]
        parts = [(proposal[plane], evidence.part(*plane)) for plane in planes]
        reports = []
        for plane, (x, part), radius in zip(planes, parts, _shared_radii(parts), strict=True):
            box = part.box()
            if radius is None:
                result = certify([box], box(x), is_proposal=True)
            else:
                result = _certify(x, part.ball(x, radius), box, ())
            output[plane] = result.x
            result = replace(result, x=output)
            reports.append(result)
        worst.append(max(reports, key=lambda r: (not r.converged, len(r.history.iteration))))
    return Result(
        output,
        tuple(report.status[0] for report in worst),
        torch.cat([report.iterations for report in worst]),
        torch.cat([report.violation for report in worst]),
        worst[0].history,
    )


def _shared_radii(parts: Sequence[tuple[Tensor, Evidence]]) -> list[Tensor | None]:
    """Radii for an image's channels that add up, in squares, to its own. None if it is inside."""

    def measure(x: Tensor, part: Evidence) -> Tensor:
        ball = part.ball(x)
        count = ball.lower.numel()
        # The whole image has more samples, so it needs less room for chance than each channel.
        tighter = _unit_radius(len(parts) * count) / _unit_radius(count) / len(parts) ** 0.5
        return torch.cat(
            [tighter * ball.radius, norm(ball._residual(ball.operator(part.box()(x))))]
        )

    radii, lengths = torch.stack([measure(*part) for part in parts], 1)
    if is_true(lengths.norm() <= radii.norm()):
        return [None] * len(parts)
    return list((lengths * radii.norm() / lengths.norm()).nan_to_num(0.0).split(1))


def _unit_radius(count: int) -> float:
    return noise_radius(count, sigma=1, confidence=CONFIDENCE)
