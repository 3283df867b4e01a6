"""Filters that differ between the nodes of a grid, each applied to its own patch of the frame.

A node's weight is a tent that falls to zero at its neighbours, so a pixel lies in two patches along
each axis however many nodes there are (Hirsch, Sra, Schölkopf and Harmeling, CVPR 2010).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.fourier import autocorrelations, fast_size, power, transfer_function
from torchfej.core.morphology import extended

Group = tuple[int, ...]
"""Along each axis, which run of nodes. The patches of a group have one size."""

# An inverse filter reaches further than a small kernel does.
_LEAST_MARGIN = 24


class Spacing(NamedTuple):
    """Where the nodes lie along an axis, in pixels. Beyond the outer ones nothing changes."""

    first: float
    step: float


class _Run(NamedTuple):
    """Some nodes along one axis, and for each the ``(n, length)`` pixels and tent of its patch."""

    nodes: Tensor
    pixels: Tensor
    tents: Tensor


class Patches:
    """Those of ``(1, C, *nodes, *taps)`` kernels on periodic ``(B, C, *sides)`` images."""

    def __init__(self, kernels: Tensor, sides: Sequence[int], spacings: Sequence[Spacing]) -> None:
        self.kernels, self.sides, self.dims = kernels, sides, len(sides)
        counts, taps = kernels.shape[2 : 2 + self.dims], kernels.shape[-self.dims :]
        axes = zip(sides, counts, taps, spacings, strict=True)
        self.runs = [_runs(*axis, kernels) for axis in axes]
        self.transfers = self._transforms(kernels)  # for each group
        self._gains: dict[Group, Tensor] = {}

    def gains(self) -> dict[Group, Tensor]:
        """What an inverse filter must divide by: a node's own gain, or that over its whole tent.

        With its own alone, it would amplify what a neighbour passes where its own kernel is zero.
        """
        if not self._gains:
            lags = autocorrelations(self.kernels, self.dims)
            for axis in range(2, 2 + self.dims):
                before, own, after = extended(lags, axis, 1, 1).unfold(axis, 3, 1).unbind(-1)
                lags = (before + 4 * own + after) / 6
            for group, around in self._transforms(lags).items():
                self._gains[group] = around.real.maximum(power(self.transfers[group]))
        return self._gains

    def _transforms(self, values: Tensor) -> dict[Group, Tensor]:
        """The spectra of any taps for each node, each on its patch."""
        spectra = {}
        for group in itertools.product(*(range(len(runs)) for runs in self.runs)):
            own = values
            for axis, number in enumerate(group):
                own = own.index_select(2 + axis, self.runs[axis][number].nodes)
            spectra[group] = transfer_function(own, self.sides_of(group))
        return spectra

    def sides_of(self, group: Group) -> list[int]:
        return [runs[n].pixels.shape[1] for runs, n in zip(self.runs, group, strict=True)]

    def spread(self, x: Tensor) -> Tensor:
        """The blur: each pixel is shared among its nodes, and spreads by their kernels."""
        return self._through(x, lambda group, part: part * self.transfers[group], True, ())

    def gather(self, y: Tensor, apply: Callable[[Group, Tensor], Tensor] | None = None) -> Tensor:
        """The adjoint; or with ``apply``, other filters on the patches' spectra, blended alike."""
        adjoint = apply or (lambda group, part: part * self.transfers[group].conj())
        return self._through(y, adjoint, False, ())

    def _through(
        self, x: Tensor, apply: Callable[[Group, Tensor], Tensor], weighs_first: bool, group: Group
    ) -> Tensor:
        """Cut and transform one axis at a time from the last, so that later cuts share the work."""
        if len(group) == self.dims:
            return apply(group, x)
        axis, total = -1 - len(group), None
        for number, (_, pixels, tents) in enumerate(self.runs[axis]):
            length, between = pixels.shape[1], [1] * (self.dims - 1)
            tents = tents.view(len(tents), *between, length, *[1] * len(group))
            part = _cut(x, axis, pixels.flatten()).unflatten(axis, pixels.shape)
            part = part.movedim(axis - 1, 2)
            part = _weighed(part, tents) if weighs_first else part
            part = (torch.fft.fft if group else torch.fft.rfft)(part, dim=axis)
            part = self._through(part, apply, weighs_first, (number, *group))
            part = (torch.fft.ifft if group else torch.fft.irfft)(part, length, axis)
            part = part if weighs_first else _weighed(part, tents)
            part = part.movedim(2, axis - 1).flatten(axis - 1, axis)
            total = _added(total, part, axis, pixels.flatten(), self.sides[axis])
        assert total is not None
        return total


def _weighed(part: Tensor, tents: Tensor) -> Tensor:
    if not part.is_complex():
        return part * tents
    return torch.view_as_complex(torch.view_as_real(part) * tents[..., None])


def _cut(x: Tensor, axis: int, pixels: Tensor) -> Tensor:
    if axis == -1:  # several times as fast there as index_select, like scatter_add below
        return x.gather(-1, pixels.expand(*x.shape[:-1], -1))
    return x.index_select(axis, pixels)


def _added(total: Tensor | None, part: Tensor, axis: int, pixels: Tensor, size: int) -> Tensor:
    if total is None:
        shape = list(part.shape)
        shape[axis] = size
        total = part.new_zeros(shape)
    if axis == -1:
        return total.scatter_add_(-1, pixels.expand_as(part), part)
    return total.index_add_(axis, pixels, part)


def _runs(size: int, count: int, taps: int, spacing: Spacing, like: Tensor) -> list[_Run]:
    """The nodes with wide tents; and apart from them those with narrow ones, as at the ends."""
    first, step = spacing
    spans = {}
    for node in range(count):
        start = max(0, math.floor(first + (node - 1) * step) + 1) if node else 0
        stop = min(size, math.ceil(first + (node + 1) * step)) if node < count - 1 else size
        if start < stop:
            spans[node] = start, stop - start
    widest = max([width for _, width in spans.values()])
    runs = []
    for is_wide in (True, False):
        own = {node: span for node, span in spans.items() if (span[1] > 0.7 * widest) == is_wide}
        if not own:
            continue
        needed = max([width for _, width in own.values()]) + max(taps - 1, _LEAST_MARGIN)
        length, places = min(size, fast_size(needed, 4)), torch.arange(size, device=like.device)
        nodes, starts = [], []
        for node, (start, width) in own.items():
            nodes.append(places.new_full((1,), node))
            starts.append(places.new_full((1,), start - (length - width + 1) // 2))
        index, reached = torch.cat(nodes), torch.cat(starts)[:, None] + places[:length]
        position = ((reached.to(like.dtype) - first) / step).clamp(0, count - 1)
        tents = (1 - (position - index[:, None]).abs()).relu() * ((reached >= 0) & (reached < size))
        runs.append(_Run(index, reached % size, tents))
    return runs
