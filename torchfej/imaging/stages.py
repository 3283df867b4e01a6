"""Deblurring a batch with a known kernel: estimate the sensor, state the sets, then restore.

The two halves of `restore`, proposing and certifying, are called separately, since a large image is
proposed in tiles but certified as a whole.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.engine.result import Result, Status
from torchfej.engine.solve import certify
from torchfej.estimates.reading import read_sensor
from torchfej.estimates.sensor import Stated
from torchfej.estimates.summary import Estimates
from torchfej.imaging.certificate import (
    Evidence,
    certify_frame,
    certify_within,
    has_inner_pixels,
    worst_of,
)
from torchfej.imaging.notes import clipped_share, notes_on
from torchfej.imaging.proposal import Proposer, Reports
from torchfej.imaging.result import DeblurResult
from torchfej.operators.host import few_reads
from torchfej.operators.tensors import flags_of, spread
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box


@dataclass(frozen=True)
class Stages:
    """The settings of a `deblur` call, apart from the image, its kernel and its sensor.

    Attributes:
        dtype: The result's dtype. The computation may use a wider one.
    """

    proposer: Proposer
    constraints: list[ConvexSet]
    dtype: torch.dtype

    def read(self, batch: Tensor, kernel: Tensor, stated: Stated) -> Estimates:
        with self._tracked():
            estimates = read_sensor(batch, kernel, stated)
        if self.dtype == torch.float16:  # sharpening overshoots, and must not overflow
            return estimates.within(torch.finfo(self.dtype).max)
        return estimates

    def restore(self, estimates: Estimates, kernel: Tensor) -> DeblurResult:
        batch = estimates.observation.pixels
        on_canvas = not has_inner_pixels(batch, kernel) or (
            batch.ndim == 5 and not self.constraints
        )
        with self._tracked():
            proposal, reports = self.proposer(estimates, kernel, certifies=on_canvas)
        clipped = clipped_share(proposal, estimates)
        with few_reads():
            notes = notes_on(estimates, clipped)
            result = self._certified(proposal, reports, estimates, kernel)
        return DeblurResult(
            **vars(result),
            noise=estimates.noise,
            sensor=estimates.sensor,
            clipped=clipped,
            notes=tuple(notes),
            kernel=kernel,
        )

    def constrained(self, x: Tensor, estimates: Estimates) -> Result:
        """Move ``x``, in stored values and not linear light, into the range and the constraints."""
        box = Box(*(spread(estimates.stored(end), x) for end in (estimates.low, estimates.high)))
        return certify_within(x, box, self.constraints)

    def _tracked(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.proposer.needs_graph and torch.is_grad_enabled())

    def _certified(
        self, proposal: Tensor, reports: Reports, estimates: Estimates, kernel: Tensor
    ) -> Result:
        """The report, with the image as stored values. ``reports`` are those on tiles, if any."""
        noise = estimates.tolerated_noise * max(1, self.proposer.smoothness)
        seen, constraints = estimates.observation, self.constraints
        origin = estimates.origin if estimates.has_roots else None
        evidence = Evidence(seen, kernel, noise, origin, estimates.low, estimates.high)
        # Constraints apply to stored values. Under the sRGB curve the ball is not convex in those,
        # so the two cannot be solved jointly.
        is_joint = not reports and "srgb" not in estimates.sensor.light
        if reports:
            result = worst_of(reports, evidence.clip_(proposal))
            result = replace(result, status=_marked(result.status, flags_of(seen.darkest.isinf())))
        else:
            result = certify_frame(proposal, evidence, constraints if is_joint else [])
        x = estimates.stored(result.x)
        if is_joint or not constraints:
            return replace(result, x=x)
        steps = [result, self.constrained(x, estimates)]
        if not reports:  # the constraints may have led out of the ball
            light = estimates.light(steps[1].x).detach()
            steps.append(certify([evidence.ball(proposal)], light, is_proposal=True, stall_after=0))
        return worst_of([(slice(0, len(x)), step) for step in steps], steps[1].x)


def _marked(statuses: tuple[Status, ...], is_void: list[bool]) -> tuple[Status, ...]:
    pairs = zip(statuses, is_void, strict=False)  # an unchecked run has no statuses
    return tuple(Status.NOT_FINITE if void else status for status, void in pairs)
