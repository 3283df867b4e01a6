"""The prior proposes and the engine certifies: move a proposal into the sets, or say why not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.result import Result, Status
from torchfej.engine.solve import solve
from torchfej.imaging.observation import Observation
from torchfej.operators.base import Map
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.tensors import flat, is_true, norm, ratio, spread, store
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.noise import noise_radius
from torchfej.sets.residual_ball import ResidualBall

CONFIDENCE = 0.99

# A residual that takes longer to remove is not noise, and fitting it would only add ringing.
_ITERATIONS, _ITERATIONS_WITH_CONSTRAINTS = 15, 400
_HIGHLIGHT = 0.05
_LARGE = 2**21


class _IntervalBall(ResidualBall):
    """A residual ball whose observation is an interval for each pixel."""

    upper: Tensor

    def __init__(self, blur: Blur, lower: Tensor, upper: Tensor, radius: Tensor) -> None:
        super().__init__(blur, lower, radius)
        store(self, "upper", upper)

    def _residual(self, x: Tensor) -> tuple[Tensor, Map]:
        blurred, adjoint = self.operator._with_adjoint(x)
        return blurred - blurred.maximum(self.observation).minimum(self.upper), adjoint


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

    def ball(self, proposal: Tensor) -> ResidualBall:
        """Over the pixels whose blur reads only from inside the frame, so anyone can check it."""
        dims = proposal.ndim - 2
        reach = zip(kernel_reach(self.kernel, dims), proposal.shape[2:], strict=True)
        inner = [slice(before, size - after) for (before, after), size in reach]
        seen = self.observation.part(slice(None), ..., *inner)
        lower, upper = seen.bounds()
        blur = Blur(self.kernel, "valid", dims=dims)
        # Light above the output's range is clipped from the result, but it did reach the sensor.
        highlights = proposal > spread(self.high + _HIGHLIGHT * seen.contrast, proposal)
        if not is_true(~highlights):
            lower = lower - blur((proposal - spread(self.high, proposal)).where(highlights, 0))
        radius = self.noise * noise_radius(lower[0].numel(), sigma=1, confidence=CONFIDENCE)
        if seen.has_gaps:
            radius = radius * flat(seen.pixels.isfinite()).to(radius.dtype).mean(1).sqrt()
        return _IntervalBall(blur, lower, upper, radius)


def certify(proposal: Tensor, evidence: Evidence, constraints: Sequence[ConvexSet]) -> Result:
    """A result in the residual ball, the range and the constraints; else the proposal, and why."""
    if constraints or proposal[0].numel() <= _LARGE:
        return _certify(proposal, evidence.ball(proposal), evidence.box(), constraints)
    return _certify_by_plane(proposal, evidence)


def _certify(
    proposal: Tensor, ball: ResidualBall, box: Box, constraints: Sequence[ConvexSet]
) -> Result:
    start = box(proposal)
    steps = _ITERATIONS_WITH_CONSTRAINTS if constraints else _ITERATIONS
    result = solve([ball, box, *constraints], start, max_iter=steps)
    if all(status is Status.FEASIBLE for status in result.status):
        return replace(result, x=box(result.x))
    fallback = solve([box, *constraints], start).x if constraints else start
    x = box(result.x.where(spread(result.converged, start), fallback))
    with torch.no_grad():
        violation = torch.stack([known.violation(x) for known in (ball, *constraints)]).amax(0)
    # More steps are not the remedy here: a larger noise level is.
    status = tuple(Status.STALLED if s is Status.OUT_OF_ITERATIONS else s for s in result.status)
    return replace(result, x=x, status=status, violation=violation)


def _certify_by_plane(proposal: Tensor, evidence: Evidence) -> Result:
    """One channel at a time, to save memory. Their radii add up, in squares, to the image's."""
    output = proposal.clone() if proposal.requires_grad else proposal
    worst = []
    for image in range(len(proposal)):
        planes = [(slice(image, image + 1), slice(c, c + 1)) for c in range(proposal.shape[1])]
        radii, lengths = [], []
        for plane in planes:
            part = evidence.part(*plane)
            ball = part.ball(proposal[plane])
            radii.append(ball.radius)
            lengths.append(norm(ball._residual(part.box()(proposal[plane]))[0]))
        share = ratio(torch.cat(radii).norm(), torch.cat(lengths).norm())
        reports = []
        for plane, length in zip(planes, lengths, strict=True):
            part = evidence.part(*plane)
            ball = part.ball(proposal[plane])
            ball.radius = length * share
            result = _certify(proposal[plane], ball, part.box(), ())
            output[plane] = result.x
            reports.append(replace(result, x=output))
            del result
        worst.append(
            max(
                reports,
                key=lambda r: (r.status[0] is not Status.FEASIBLE, len(r.history.iteration)),
            )
        )
    return Result(
        output,
        tuple(report.status[0] for report in worst),
        torch.cat([report.iterations for report in worst]),
        torch.cat([report.violation for report in worst]),
        worst[0].history,
    )
