"""A list of sets, prepared for one batch."""

import copy
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.sets.base import ConvexSet
from torchfej.sets.cutter import Cutter


class Intersection:
    """The sets' cutters, with those that can be evaluated together stacked into one."""

    def __init__(self, sets: Sequence[ConvexSet], x0: Tensor) -> None:
        groups: list[list[Cutter]] = []
        self.places: list[tuple[int, int]] = []  # each set's cutter, and its position in that
        for constraint in sets:
            cutter = constraint.make_cutter(x0)
            index = next((i for i, group in enumerate(groups) if group[0].joins(cutter)), None)
            if index is None:
                index = len(groups)
                groups.append([])
            self.places.append((index, len(groups[index])))
            groups[index].append(cutter)
        self.cutters = [group[0].stack(group) if group[1:] else group[0] for group in groups]

    @property
    def leader(self) -> Cutter:
        """The first affine cutter if there is one, else the one with the most Fourier axes."""
        return max(self.cutters, key=lambda c: (c.is_affine, 0 if c.is_affine else c.space.dims))

    def needs_no_autograd(self, x0: Tensor) -> bool:
        """Whether every cutter works from tensors of its own, and no derivative is wanted."""
        data = [getattr(cutter, name) for cutter in self.cutters for name in cutter.per_image]
        return all(cutter.per_image for cutter in self.cutters) and not is_tracked(x0, *data)

    def take(self, keep: Tensor) -> "Intersection":
        narrowed = copy.copy(self)
        narrowed.cutters = [cutter.take(keep) for cutter in self.cutters]
        return narrowed


def distance_bound(sets: Sequence[ConvexSet], x0: Tensor) -> Tensor | None:
    """A bound on the squared distance from ``x0`` to any common point of the sets."""
    x0 = x0.detach()
    bounds = [bound for constraint in sets if (bound := constraint.farthest_from(x0)) is not None]
    # The slack stops rounding from falsely proving infeasibility when a solution is at the bound.
    return 1.01 * functools.reduce(torch.minimum, bounds).detach() if bounds else None
