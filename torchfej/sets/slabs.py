"""Bounded noise: one slab for each observed sample."""

from typing import Any, Self

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.core.fourier import complex_product
from torchfej.core.tensors import constant, dot, fit, flat, ratio, require, store
from torchfej.operators.base import LinearOperator
from torchfej.sets.base import ConvexSet, CutSet, PlainCutter
from torchfej.sets.box import Box
from torchfej.sets.cutter import (
    Cuts,
    Cutter,
    Findings,
    Members,
    Moves,
    as_index,
    quotient,
    squared_lengths,
)
from torchfej.sets.likelihood import Measurement, predict
from torchfej.sets.measurement import MeasurementSet, PeriodicCutter
from torchfej.sets.noise import NoiseModel
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point, Space


class Slabs(MeasurementSet, CutSet):
    """The images with ``|operator(x) - observation| <= half_width`` at every sample.

    It is a family of sets, one slab per sample, for bounded noise and quantisation. The paper's
    method draws single slabs and projects onto them exactly. The default method, like ``forward``,
    takes one cut from all the violated slabs. The violation is the worst sample's excess, relative
    to its half-width.

    Args:
        operator: As for `ResidualBall`.
        observation: Shaped like the operator's output, with or without the batch.
        half_width: A positive number, or a tensor that broadcasts against the observation.

    Example:
        >>> slabs = Slabs(lambda x: x, torch.zeros(2), 1.0)
        >>> slabs.violation(torch.tensor([[0.5, -3.0]]))
        tensor([2.])
    """

    half_width: Tensor

    def __init__(self, operator: Any, observation: Tensor, half_width: Tensor | float) -> None:
        super().__init__(operator, observation)
        store(self, "half_width", half_width)
        require(self.half_width > 0, "half_width must be positive. For equality use a ball.")

    def cut_at(self, x: Tensor) -> Cuts:
        residual, adjoint = self._residual(x)
        half_width = self._half_width_for(residual)
        excess = _beyond(residual, half_width)
        violation = flat(excess.abs() / half_width).amax(1)
        return Cuts(adjoint(excess), dot(excess, excess), violation)

    def as_measurement(self, x: Tensor) -> Measurement:
        predicted, _ = predict(self.operator, x)
        observation = self._observation_for(predicted).expand_as(predicted)
        uniform_deviation = self._half_width_for(predicted) / 3**0.5
        return Measurement(self.operator, observation, observation, NoiseModel(uniform_deviation))

    def as_preimage(self, x: Tensor) -> tuple[LinearOperator, ConvexSet]:
        predicted = predict(self.operator, x)[0]
        centre, half_width = self._observation_for(predicted), self._half_width_for(predicted)
        centre = centre.nan_to_num(0, 0, 0)  # a box refuses these; the set's own cut reports them
        return self.operator, Box(centre - half_width, centre + half_width)

    def _half_width_for(self, samples: Tensor) -> Tensor:
        return fit(self.half_width, samples, "half_width")

    def make_cutter(self, x: Tensor) -> Cutter:
        first = torch.zeros(1, 1, dtype=torch.long, device=x.device)
        if not x.is_complex() and self.operator._rows(first, x) is not None:
            return _MatrixSlabsCutter(self, x)
        periodic = self.operator._transfer(x)
        if periodic is None or x.shape[1 : -periodic[1]].numel() > 1:
            return _AnySlabsCutter(self, x)
        return _PeriodicSlabsCutter(*periodic, x, self._observation_for(x), self._half_width_for(x))


def _beyond(residual: Tensor, half_width: Tensor) -> Tensor:
    return residual - residual.minimum(half_width).maximum(-half_width)


def _onto_slabs(normals: Tensor, excess: Tensor, places: Tensor | None = None) -> Moves:
    excess = excess.unsqueeze(2)
    return Moves(normals, quotient(excess, squared_lengths(normals)), excess, places)


class _AnySlabsCutter(PlainCutter):
    """Finds a slab's normal by the adjoint, which works for every operator."""

    constraint: Slabs

    def __init__(self, slabs: Slabs, x: Tensor) -> None:
        super().__init__(slabs, x)
        self.members = slabs._residual(x)[0].shape[1:].numel()

    def moves(self, point: Point, members: Members) -> Moves:
        x, slabs = self.batch(point), self.constraint
        samples = as_index(members, x)
        if len(samples) > 1:  # each running image has its own
            unused = samples.new_zeros(len(x), samples.shape[1])
            samples = Rows(unused, self.rows.index).widen(samples)
        samples = samples.expand(len(x), -1)
        residual, adjoint = slabs._residual(x)
        zeros = torch.zeros_like(flat(residual))
        units = (zeros.scatter(1, each, 1).view_as(residual) for each in samples.split(1, 1))
        normals = torch.cat([self.vectors(adjoint(unit)) for unit in units], 1)
        excess = flat(_beyond(-residual, slabs._half_width_for(residual))).gather(1, samples)
        return _onto_slabs(normals, self.rows.narrow(excess))


class _MatrixSlabsCutter(PlainCutter):
    """Reads only the rows that are drawn."""

    constraint: Slabs

    def __init__(self, slabs: Slabs, x: Tensor) -> None:
        super().__init__(slabs, x)
        predicted = slabs.operator(x)
        self.members = predicted.shape[1]
        bounds = slabs._observation_for(predicted), slabs._half_width_for(predicted)
        self.bounds = [each.expand_as(predicted) for each in bounds]

    def moves(self, point: Point, members: Members) -> Moves:
        x = point.seen_in(self.space)
        return self._moves(x, as_index(members, x), None)

    def nonzero_moves(self, point: Point, members: list[int]) -> Moves:
        x = point.seen_in(self.space)
        chosen = as_index([members], x)
        products = self.constraint.operator._row_products(chosen[0], x[:, 0])
        if products is None:
            return self._moves(x, chosen, None)
        # Soon few slabs are violated, and on the host it costs nothing to ask which.
        excess = self._excess(chosen, products)
        violated = excess.any(0).nonzero()[:, 0]
        violated = violated if len(violated) else violated.new_zeros(1)
        return self._moves(x, chosen[:, violated], excess[:, violated])

    def _moves(self, x: Tensor, chosen: Tensor, excess: Tensor | None) -> Moves:
        rows = self.constraint.operator._rows(chosen, x)
        assert rows is not None
        values, places = rows
        places = None if places is None else places.expand(len(x), -1, -1)
        if excess is None or is_tracked(x, values, *self.bounds):  # those products have no gradient
            x = x if places is None else x[:, 0].gather(1, places.flatten(1)).view(places.shape)
            excess = self._excess(chosen, torch.linalg.vecdot(values, x))
        return _onto_slabs(values, excess, places)

    def _excess(self, chosen: Tensor, products: Tensor) -> Tensor:
        observation, half_width = (
            each.gather(1, chosen.expand_as(products)) for each in self.bounds
        )
        return _beyond(observation - products, half_width)

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed.bounds = [each.index_select(0, keep) for each in self.bounds]
        return narrowed


class _PeriodicSlabsCutter(PeriodicCutter):
    """One FFT gives every residual, and a slab's normal is a shifted copy of the kernel."""

    per_image = ("transfer", "conjugate", "observation", "half_width")
    member_space: Space
    _kept_lookup: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(
        self, transfer: Tensor, dims: int, x: Tensor, observation: Tensor, half_width: Tensor
    ) -> None:
        super().__init__(transfer, dims, x)
        self.member_space, self.members = Space(x), x.shape[1:].numel()
        self.observation = observation[:, None].flatten(2)
        self.half_width = half_width.expand(-1, *x.shape[1:])[:, None].flatten(2)

    def examine(self, point: Point, seed: int) -> tuple[Tensor, Findings]:
        spectra = complex_product(self.space.to_fft(point.seen_in(self.space)), self.transfer)
        residual = self.space.inverse_fft(spectra).flatten(2) - self.observation
        excess = _beyond(residual, self.half_width)
        return constant(excess).abs().div_(constant(self.half_width)).amax(2), (excess,)

    def cuts_from(self, findings: Findings, free: Tensor | None, is_early: bool) -> Findings:
        (excess,) = findings
        spectra = complex_product(self.space.fft(self.member_space.decode(excess)), self.conjugate)
        return self.space.from_fft(spectra), squared_lengths(excess)[..., 0]

    def moves(self, point: Point, members: Members) -> Moves:
        x = point.seen_in(self.member_space)
        chosen = as_index(members, x).expand(len(x), -1)
        windows, starts, table = self._kept_lookup or self._lookup()
        normals = windows[starts.expand(len(x), -1).gather(1, chosen)].flatten(2)
        facts = table.expand(len(x), -1, -1).gather(1, chosen[..., None].expand(-1, -1, 3))
        observation, half_width, gain = facts.split(1, 2)
        excess = _beyond(observation.baddbmm(normals, x.mT, alpha=-1), half_width)
        return Moves(normals, excess * gain, excess)

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed._kept_lookup = None
        return narrowed

    def _lookup(self) -> tuple[Tensor, Tensor, Tensor]:
        """All slab normals, each slab's index in them, and its (observation, half-width, 1/|n|^2).

        The normals are strided views of the tiled kernels, so no dense matrix is built.
        """
        dims = self.space.dims
        sides = self.space.shape[-dims:]
        first_rows = self.space.inverse_fft(self.conjugate) / sides.numel()
        first_rows = first_rows.reshape(*first_rows.shape[:2], *sides)
        tiled = first_rows.repeat(1, 1, *[2] * dims)
        starts = torch.arange(tiled.numel(), device=tiled.device).view_as(tiled)
        for axis, side in enumerate(sides, 2):
            starts = starts.narrow(axis, 1, side).flip(axis)
        strides = tiled.stride()[2:]
        extent = sum((side - 1) * stride for side, stride in zip(sides, strides, strict=True))
        windows = tiled.as_strided((tiled.numel() - extent, *sides), (1, *strides))
        energy = first_rows.flatten(2).square().sum(2, keepdim=True)
        gain = ratio(torch.ones_like(energy), energy)
        table = torch.stack(torch.broadcast_tensors(self.observation, self.half_width, gain), -1)
        lookup = windows, starts.flatten(1), table.flatten(1, 2)
        if not table.requires_grad:  # a checkpointed step must rerun the same operations
            self._kept_lookup = lookup
        return lookup
