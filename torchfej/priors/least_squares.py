"""The linear system behind the data step, solved in the fastest way that is exact enough.

For operators ``A``, weights ``w`` and a regulariser ``M`` that is diagonal in the Fourier domain,
it minimises ``sum w |A x - target|^2 + <x, M x> - 2 <rhs, x>``.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.fourier import filter_with, last, pad, power, product
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import (
    Map,
    dot,
    flat,
    is_true,
    norm,
    probe_like,
    ratio,
    spread,
)
from torchfej.operators.base import LinearOperator, Periodic
from torchfej.operators.patches import Patches
from torchfej.sets.cutter import Cutter
from torchfej.sets.likelihood import predict

# Conjugate-gradient steps. Few are enough, since a prior repeats the data step from ever closer.
_STEPS = 2
# Extra damping in the preconditioner, relative to the peak gain, if the periodic model is inexact
# (as at the border). It keeps the model's error from being amplified.
_DISTRUST = 0.04
# How far a probed operator may be from a convolution, to be solved as one or preconditioned by one.
_SAME, _SIMILAR = 1e-5, 0.4


@dataclass(frozen=True)
class Model:
    """An operator, and the periodic one that is nearest to it.

    Attributes:
        adjoint: The operator's adjoint. It takes complex outputs as pairs of reals.
        gain: The squared modulus of the periodic operator's transfer function.
        is_convolution: Whether the operator is exactly a product with that transfer function.
        patches: If it is a blur that varies, those on which it is one.
    """

    operator: LinearOperator
    adjoint: Map
    periodic: Periodic
    gain: Tensor
    is_convolution: bool
    dims: int
    patches: Patches | None = None

    @classmethod
    def of(cls, operator: LinearOperator, x: Tensor, dims: int) -> "Model":
        periodic = operator._nearest_periodic(x, dims)
        if periodic is not None and (operator._transfer(x) or operator._patches(x)):
            adjoint: Map = operator.adjoint
        else:
            adjoint = predict(operator, x)[1]
        if periodic is None:
            gain, is_exact = _probe(operator, x, dims)
            return cls(
                operator, adjoint, Periodic(gain.sqrt(), is_exact=is_exact), gain, False, dims
            )
        transfer = periodic.transfer
        transfer = transfer.view(*[1] * (x.ndim - transfer.ndim), *transfer.shape)
        transfer = transfer if transfer.is_complex() else torch.complex(transfer, 0 * transfer)
        periodic = periodic._replace(transfer=transfer)
        is_convolution = periodic.is_exact and periodic.stride == 1
        patches = operator._patches(x)
        return cls(operator, adjoint, periodic, power(transfer), is_convolution, dims, patches)

    @property
    def is_blur(self) -> bool:
        """Whether each sample is a weighted sum of the pixels around it."""
        return self.is_convolution or self.patches is not None

    def peak_gain(self) -> Tensor:
        """The largest `mean_gain` over all frequencies: ``(B or 1,)``."""
        return flat(self.mean_gain()).amax(1)

    def mean_gain(self) -> Tensor:
        """The diagonal of ``A' A`` in the Fourier domain."""
        stride = self.periodic.stride
        return self.gain if stride == 1 else self.gain / stride**self.dims


class Damping(NamedTuple):
    """What a data step pays for a change ``d``: ``even |d|^2 + rough |grad d|^2``.

    Differences between colour channels cost ``chroma`` times as much, if the step is a division.
    """

    even: Tensor
    rough: Tensor | None = None
    chroma: Tensor | None = None


class Solution(NamedTuple):
    x: Tensor
    spectrum: Tensor | None = None  # kept if it was at hand, to spare a transform


class LeastSquares:
    """The system for one set of weights and one regulariser.

    Args:
        models: One for each measurement.
        weights: For each, one weight for each image or for each sample.
        regulariser: Positive. It broadcasts against the half spectrum of ``like``, or has one more
            axis in front, for `unbind`.
        like: A batch of images.
        dims: How many of its trailing dimensions are spatial.
        affine: An affine set, if the minimiser is to be parallel to it.
        chroma: As in `Damping`.
    """

    def __init__(
        self,
        models: Sequence[Model],
        weights: Sequence[Tensor],
        regulariser: Tensor,
        like: Tensor,
        dims: int,
        affine: Cutter | None = None,
        chroma: Tensor | None = None,
    ) -> None:
        self.models, self.weights, self.regulariser = models, weights, regulariser
        self.like, self.dims, self.affine = like, dims, affine
        self.means = [spread(flat(weight).mean(1), like) for weight in weights]
        coarse = [i for i, model in enumerate(models) if _keeps_a_grid(model, like, dims)]
        self.coarse = coarse[0] if len(coarse) == 1 else None
        diagonal = regulariser
        for index, (model, mean) in enumerate(zip(models, self.means, strict=True)):
            if index != self.coarse:
                diagonal = diagonal.addcmul(model.mean_gain(), mean)
            if not model.periodic.is_exact:
                diagonal = diagonal + _DISTRUST * mean * spread(model.peak_gain(), like)
        self.inverse = diagonal.reciprocal()
        if affine is not None and affine.space.dims == dims:
            self.inverse = self.inverse * affine.space.as_complex(affine.free).real[:, 0]
        self.is_exact = (
            len(coarse) <= 1
            and all(model.periodic.is_exact for model in models)
            and all(weight.shape[1:].numel() == 1 for weight in weights)
            and (affine is None or affine.space.dims == dims)
        )
        self.is_division = self.is_exact and all(model.is_convolution for model in models)
        self.filters = [
            product(model.periodic.transfer.conj(), mean * self.inverse)
            for model, mean in zip(models, self.means, strict=True)
            if self.is_division
        ]
        self.chroma_share = None
        if chroma is not None and self.is_division and like.shape[1:-dims] == (3,):
            share = diagonal / diagonal.addcmul(chroma - 1, regulariser)
            self.chroma_share = torch.stack([share, share], -1)

    def unbind(self) -> list["LeastSquares"]:
        """The system of each regulariser along the first axis."""
        regularisers, inverses = self.regulariser.unbind(), self.inverse.unbind()
        filters = [torch.view_as_real(each).unbind() for each in self.filters]  # for ONNX
        shares = None if self.chroma_share is None else self.chroma_share.unbind()
        systems = [copy.copy(self) for _ in inverses]
        for index, system in enumerate(systems):
            system.regulariser, system.inverse = regularisers[index], inverses[index]
            system.filters = [torch.view_as_complex(each[index]) for each in filters]
            system.chroma_share = None if shares is None else shares[index]
        return systems

    def solve(
        self,
        targets: Sequence[Tensor],
        rhs: Tensor | None = None,
        guess: Tensor | None = None,
        steps: int = _STEPS,
    ) -> Solution:
        """Conjugate gradients, if they are needed, take ``steps`` steps from ``guess`` or zero."""
        if self.is_division:
            spectrum = self._divided(targets, rhs)
            return Solution(_inverse_fft(spectrum, self.like, self.dims), spectrum)
        if guess is not None:
            outputs = predictions(self.models, Solution(guess), self.dims)
            targets = [target - output for target, output in zip(targets, outputs, strict=True)]
            rhs = -self._regularise(guess) if rhs is None else rhs - self._regularise(guess)
        change = self._conjugate_gradients(
            self._gather(targets, rhs), 1 if self.is_exact else steps
        )
        return Solution(change if guess is None else guess + change)

    def outputs(self, targets: Sequence[Tensor]) -> list[Tensor]:
        """For a division: what each operator makes of the solution, which is not itself needed."""
        return predictions(self.models, Solution(self.like, self._divided(targets)), self.dims)

    def _divided(self, targets: Sequence[Tensor], rhs: Tensor | None = None) -> Tensor:
        parts = list(zip(targets, self.filters, strict=True))
        if rhs is not None:
            parts.append((rhs, self.inverse))
        terms = [torch.view_as_real(product(_fft(x, self.dims), factor)) for x, factor in parts]
        pairs = sum(terms[1:], terms[0])
        if self.chroma_share is not None:
            pairs = scale_chroma(pairs, self.chroma_share)
        return torch.view_as_complex(pairs)

    def _conjugate_gradients(self, residual: Tensor, steps: int) -> Tensor:
        """A fixed number of steps, so that the device is never waited for."""
        x, direction = torch.zeros_like(residual), self._precondition(residual)
        energy = dot(residual, direction)
        # Once the residual is rounding error, steps leave the result alone but ruin its gradient.
        negligible = 100 * torch.finfo(x.dtype).eps ** 1.5 * energy.detach()
        for step in range(1, steps + 1):
            energy = energy.where(energy > negligible, 0)
            outputs = predictions(self.models, Solution(direction), self.dims)
            regularised = self._regularise(direction)
            curvature = dot(direction, regularised)
            for output, weight in zip(outputs, self.weights, strict=True):
                curvature = curvature + dot(output, weight * output)
            length = spread(ratio(energy, curvature.where(energy > 0, 0)), x)
            x = x.addcmul(length, direction)
            if step < steps:
                residual = residual.addcmul(length, self._gather(outputs, regularised), value=-1)
                preconditioned = self._precondition(residual)
                previous, energy = energy, dot(residual, preconditioned)
                direction = preconditioned.addcmul(spread(ratio(energy, previous), x), direction)
        return x

    def _gather(self, outputs: Sequence[Tensor], rhs: Tensor | None) -> Tensor:
        """``sum w A' output + rhs``, parallel to the affine set."""
        parts = [] if rhs is None else [rhs]
        for model, weight, output in zip(self.models, self.weights, outputs, strict=True):
            parts.append(model.adjoint(weight * output))
        return self._confine(sum(parts[1:], parts[0]))

    def _regularise(self, x: Tensor) -> Tensor:
        if self.regulariser.shape[1:].numel() == 1:
            return x * self.regulariser
        return filter_with(x, self.regulariser, self.dims)

    def _precondition(self, residual: Tensor) -> Tensor:
        spectrum = product(_fft(residual, self.dims), self.inverse)
        if self.coarse is not None:
            spectrum = spectrum - self._through_coarse_grid(spectrum, self.coarse)
        return self._confine(_inverse_fft(spectrum, self.like, self.dims))

    def _through_coarse_grid(self, spectrum: Tensor, index: int) -> Tensor:
        """Woodbury's correction for a blur and downsampling: one division on the coarse grid."""
        dims, model = self.dims, self.models[index]
        transfer, stride, _ = model.periodic
        grid = (slice(None),) * (self.like.ndim - dims) + (slice(None, None, stride),) * dims
        gain = model.gain * self.inverse
        response = _inverse_fft(torch.complex(gain, torch.zeros_like(gain)), self.like, dims)[grid]
        aliased_gain = _fft(response, dims).real.relu()
        sampled = _inverse_fft(product(spectrum, transfer), self.like, dims)[grid]
        weight = self.means[index]
        scattered = sampled.new_zeros(self.like.shape)
        scattered[grid] = filter_with(sampled, weight / (1 + weight * aliased_gain), dims)
        return product(_fft(scattered, dims), product(transfer.conj(), self.inverse))

    def _confine(self, x: Tensor) -> Tensor:
        if self.affine is None:
            return x
        space = self.affine.space
        return space.decode(space.encode(x[:, None]) * self.affine.free)[:, 0]


def predictions(models: Sequence[Model], solution: Solution, dims: int) -> list[Tensor]:
    """What each operator makes of an image. Convolutions share one transform of it."""
    x, spectrum = solution
    if spectrum is None and any(model.is_convolution for model in models):
        spectrum = _fft(x, dims)
    return [
        _inverse_fft(product(spectrum, model.periodic.transfer), x, dims)
        if model.is_convolution and spectrum is not None
        else predict(model.operator, x)[0]
        for model in models
    ]


def _keeps_a_grid(model: Model, like: Tensor, dims: int) -> bool:
    stride = model.periodic.stride
    return stride > 1 and all(side % stride == 0 for side in like.shape[-dims:])


@torch.no_grad()
def _probe(operator: LinearOperator, x: Tensor, dims: int) -> tuple[Tensor, bool]:
    """The gain of an operator of unknown kind, and whether ``A' A`` is exactly that filter.

    The response to an impulse gives a filter, and white noise shows whether it holds elsewhere.
    If not, a constant stands in, which leaves conjugate gradients unpreconditioned.
    """

    def normal(values: Tensor) -> Tensor:
        predicted, adjoint = predict(operator, values)
        return adjoint(predicted)

    sides, axes = x.shape[-dims:], last(dims)
    point = x.new_ones(*x.shape[:-dims], *[1] * dims)
    impulse = pad(point, [(side // 2, (side - 1) // 2) for side in sides])
    response = normal(impulse).roll([-(side // 2) for side in sides], axes)
    gain, noise = _fft(response, dims).real.relu(), probe_like(x).contiguous()
    answer = normal(noise)
    mismatch = ratio(norm(answer - filter_with(noise, gain, dims)), norm(answer))
    for _ in range(3):  # power iteration, towards the largest gain
        noise = ratio(answer, spread(flat(answer).abs().amax(1), x))
        answer = normal(noise)
    largest = ratio(dot(answer, noise), dot(noise, noise)).nan_to_num(0, math.inf)
    gain = gain.where(spread(mismatch < _SIMILAR, x), spread(largest, x))
    return gain, not is_unchecked() and is_true(mismatch < _SAME)


def _fft(x: Tensor, dims: int) -> Tensor:
    return torch.fft.rfftn(x, dim=last(dims))


def _inverse_fft(spectrum: Tensor, like: Tensor, dims: int) -> Tensor:
    return torch.fft.irfftn(spectrum, like.shape[-dims:], last(dims))
