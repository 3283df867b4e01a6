"""What a run reports, while it goes and when it ends."""

import enum
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchfej.core.tensors import to_device


class Status(enum.Enum):
    """How the run ended for one image. ``value`` is a short name; ``str`` adds what to try."""

    FEASIBLE = "feasible"
    """Every violation is within the tolerance."""
    OUT_OF_ITERATIONS = "out of iterations"
    """The run was still making progress."""
    STALLED = "stalled"
    """The violation stopped falling, with no proof that the sets do not meet."""
    INFEASIBLE = "infeasible"
    """The sets are proved to have no common point."""
    UNIDENTIFIED = "blur not identified"
    """`deblur` found no kernel that it could trust, and left the image unchanged."""
    NOT_FINITE = "not finite"
    """The image or its data holds NaN or infinity."""

    @classmethod
    def worst(cls, statuses: Iterable["Status"]) -> "Status":
        """The one that is furthest from feasible. They are listed in that order."""
        return max(statuses, key=list(cls).index)

    def __str__(self) -> str:
        return f"{self.value}: {_ADVICE[self]}"


_ADVICE = {
    Status.FEASIBLE: "the image satisfies every set.",
    Status.INFEASIBLE: (
        "no image satisfies every set, so this one is a compromise. "
        "Raise the noise level or a radius, or look for sets that contradict each other."
    ),
    Status.STALLED: (
        "the violation stopped falling, so the sets probably do not meet and this image is a "
        "compromise. Raise the noise level, a radius or tol; for a very small tol use float64."
    ),
    Status.OUT_OF_ITERATIONS: "the tolerance is not yet met. Raise max_iter or tol.",
    Status.NOT_FINITE: "the image or its data holds NaN or infinity. Mask or replace those values.",
    Status.UNIDENTIFIED: (
        "no kernel was found that would improve the image, so it is unchanged. "
        "Give the kernel, or a guess with refine=True, or crop to a part that is blurred alike."
    ),
}


@dataclass(frozen=True)
class History:
    """One row for each convergence check, on the CPU. An image that has stopped shows NaN.

    Attributes:
        iteration: ``(checks,)``, the steps taken so far.
        seconds: ``(checks,)``, the time since the first check, less that spent in the callback.
        violation: ``(checks, B)``, the worst among the sets.
        extrapolation: ``(checks, B)``, the factor ``L`` of the last step; 1 before the first.
        relaxation: ``(checks, B)``, the factor ``lambda`` of the last step; 1 before the first.
    """

    iteration: Tensor
    seconds: Tensor
    violation: Tensor
    extrapolation: Tensor
    relaxation: Tensor


@dataclass(frozen=True)
class Result:
    """An image, and the report on it.

    Attributes:
        x: The result, shaped like the input.
        status: A `Status` for each image.
        iterations: ``(B,)``, the steps that each image took.
        violation: ``(B,)``, each image's worst relative violation.
        history: The course of the run.
    """

    x: Tensor
    status: tuple[Status, ...]
    iterations: Tensor
    violation: Tensor
    history: History = field(repr=False)

    @property
    def converged(self) -> Tensor:
        """``(B,)``, true where the status is feasible."""
        flags = [status is Status.FEASIBLE for status in self.status]
        return to_device(flags, self.x.device, torch.bool)


def images_with(result: Result, *statuses: Status) -> list[int]:
    return [image for image, status in enumerate(result.status) if status in statuses]


def marked(result: Result, images: Container[int], status: Status) -> Result:
    """``result``, with a new status for some of its images."""
    statuses = (status if image in images else own for image, own in enumerate(result.status))
    return replace(result, status=tuple(statuses))


@dataclass(frozen=True)
class Progress:
    """What a callback is told before the first step and after each one.

    Attributes:
        iteration: The steps taken so far.
        seconds: As in `History`.
        violation: For each image, as of its last check.
        checked: Whether that check was at this step.
        extrapolation: ``L`` of this step, for each image that took it.
        relaxation: ``lambda`` of this step: one for all those images, or one for each.
    """

    iteration: int
    seconds: float
    violation: tuple[float, ...]
    checked: bool
    extrapolation: Tensor
    relaxation: tuple[float, ...]
    _assemble: Callable[[], Tensor] = field(repr=False)

    @property
    def x(self) -> Tensor:
        """The current batch. It is computed only if you ask."""
        return self._assemble()


Callback = Callable[[Progress], object]
