"""The linear system behind the data step, solved in the fastest way that is exact enough.

For operators ``A``, weights ``w`` and the matrix ``M`` of a `Damping`, it minimises
``sum w |A x - target|^2 + <x, M x> - 2 <rhs, x>``.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.colour import scale_chroma
from torchfej.core.fourier import aliased, filter_with, last, pad, power, product, repeated
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import Map, dot, flat, is_true, norm, probe_like, ratio, spread
from torchfej.operators.base import LinearOperator, Periodic
from torchfej.operators.patches import Patches
from torchfej.priors.slopes import divergence_of, slopes_of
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

    def on_spectrum(self, roughness: Tensor) -> Tensor:
        return self.even if self.rough is None else self.even.addcmul(self.rough, roughness)

    def applied_to(self, x: Tensor, dims: int) -> Tensor:
        if self.rough is None:
            return self.even * x
        return (self.even * x).addcmul(self.rough, divergence_of(slopes_of(x, dims)), value=-1)

    def chroma_share(self, diagonal: Tensor, regulariser: Tensor) -> Tensor:
        """The factor on colour differences after a division by ``diagonal``, as pairs."""
        assert self.chroma is not None
        share = diagonal / diagonal.addcmul(self.chroma - 1, regulariser)
        return torch.stack([share, share], -1)

    def unbind(self) -> list["Damping"]:
        parts = (each.unbind() for each in self if each is not None)
        return [Damping(*own) for own in zip(*parts, strict=True)]


class Solution(NamedTuple):
    """An image, and if they were at hand, its spectrum or what each operator makes of it."""

    x: Tensor
    spectrum: Tensor | None = None
    outputs: Sequence[Tensor] = ()


class LeastSquares:
    """The system for one set of weights and one damping.

    Args:
        models: One for each measurement.
        weights: For each, one weight for each image or for each sample.
        damping: Its parts broadcast against ``like``, or have one more axis in front, for `unbind`.
        roughness: That of ``like``, as from `fourier.roughness`.
        like: A batch of images.
        affine: An affine set, if the minimiser is to be parallel to it.
    """

    def __init__(
        self,
        models: Sequence[Model],
        weights: Sequence[Tensor],
        damping: Damping,
        roughness: Tensor,
        like: Tensor,
        affine: Cutter | None = None,
    ) -> None:
        self.models, self.weights, self.damping = models, weights, damping
        self.like, self.dims, self.affine = like, (dims := roughness.ndim), affine
        means = [spread(flat(weight).mean(1), like) for weight in weights]
        coarse = [i for i, model in enumerate(models) if _keeps_a_grid(model, like, dims)]
        diagonal = regulariser = damping.on_spectrum(roughness)
        for index, (model, mean) in enumerate(zip(models, means, strict=True)):
            if coarse != [index]:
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
            for model, mean in zip(models, means, strict=True)
            if self.is_division
        ]
        self.chroma_share = self.coarse_filter = None
        if damping.chroma is not None and self.is_division and like.shape[1:-dims] == (3,):
            self.chroma_share = damping.chroma_share(diagonal, regulariser)
        if len(coarse) == 1:
            self.coarse, mean = models[coarse[0]], means[coarse[0]][..., None]
            gain = (self.coarse.gain * self.inverse)[..., None]
            gain = aliased(gain, like.shape[-dims:], self.coarse.periodic.stride)
            self.coarse_filter = mean / (1 + mean * gain)

    def unbind(self) -> list["LeastSquares"]:
        """The system of each damping along the first axis."""
        systems = []
        for index, damping in enumerate(self.damping.unbind()):
            systems.append(system := copy.copy(self))
            system.damping, system.inverse = damping, self.inverse[index]
            pairs = (torch.view_as_real(each)[index] for each in self.filters)  # for ONNX
            system.filters = [torch.view_as_complex(each) for each in pairs]
            system.chroma_share, system.coarse_filter = (
                None if each is None else each[index]
                for each in (self.chroma_share, self.coarse_filter)
            )
        return systems

    def solve(
        self,
        targets: Sequence[Tensor],
        rhs: Tensor | None = None,
        guess: Solution | None = None,
        steps: int = _STEPS,
    ) -> Solution:
        """Conjugate gradients, if they are needed, take ``steps`` steps from ``guess`` or zero."""
        if self.is_division:
            spectrum = self._divided(targets, rhs)
            return Solution(_inverse_fft(spectrum, self.like, self.dims), spectrum)
        if guess is not None:
            guess = guess._replace(outputs=predictions(self.models, guess, self.dims))
            targets = [target - own for target, own in zip(targets, guess.outputs, strict=True)]
            damped = self.damping.applied_to(guess.x, self.dims)
            rhs = -damped if rhs is None else rhs - damped
        residual = self._gather(targets, rhs)
        return self._conjugate_gradients(residual, guess, 1 if self.is_exact else steps)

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

    def _conjugate_gradients(
        self, residual: Tensor, guess: Solution | None, steps: int
    ) -> Solution:
        """A fixed number of steps, so that the device is never waited for."""
        direction = self._precondition(residual)
        energy, totals = dot(residual, direction), [guess.x, *guess.outputs] if guess else []
        # Once the residual is rounding error, steps leave the result alone but ruin its gradient.
        negligible = 100 * torch.finfo(residual.dtype).eps ** 1.5 * energy.detach()
        for step in range(1, steps + 1):
            energy = energy.where(energy > negligible, 0)
            outputs = predictions(self.models, Solution(direction), self.dims)
            damped = self.damping.applied_to(direction, self.dims)
            curvature = dot(direction, damped)
            for output, weight in zip(outputs, self.weights, strict=True):
                curvature = curvature + dot(output, weight * output)
            length = ratio(energy, curvature.where(energy > 0, 0))
            # The operators are linear, so their outputs move along with the image.
            moves = [spread(length, each) * each for each in (direction, *outputs)]
            totals = list(map(torch.add, totals, moves)) if totals else moves
            if step < steps:
                pull = self._gather(outputs, damped)
                residual = residual.addcmul(spread(length, pull), pull, value=-1)
                preconditioned = self._precondition(residual)
                previous, energy = energy, dot(residual, preconditioned)
                direction = preconditioned.addcmul(spread(ratio(energy, previous), pull), direction)
        return Solution(totals[0], outputs=totals[1:])

    def _gather(self, outputs: Sequence[Tensor], rhs: Tensor | None) -> Tensor:
        """``sum w A' output + rhs``, parallel to the affine set."""
        parts = [] if rhs is None else [rhs]
        for model, weight, output in zip(self.models, self.weights, outputs, strict=True):
            parts.append(model.adjoint(weight * output))
        return self._confine(sum(parts[1:], parts[0]))

    def _precondition(self, residual: Tensor) -> Tensor:
        """A blur and downsampling get Woodbury's correction: a division on the coarse grid."""
        spectrum = product(_fft(residual, self.dims), self.inverse)
        if self.coarse_filter is not None:
            (transfer, stride, _), sides = self.coarse.periodic, self.like.shape[-self.dims :]
            sampled = aliased(torch.view_as_real(product(spectrum, transfer)), sides, stride)
            scattered = torch.view_as_complex(repeated(sampled * self.coarse_filter, sides, stride))
            spectrum = spectrum - product(product(scattered, transfer.conj()), self.inverse)
        return self._confine(_inverse_fft(spectrum, self.like, self.dims))

    def _confine(self, x: Tensor) -> Tensor:
        if self.affine is None:
            return x
        space = self.affine.space
        return space.decode(space.encode(x[:, None]) * self.affine.free)[:, 0]


def predictions(models: Sequence[Model], solution: Solution, dims: int) -> list[Tensor]:
    """What each operator makes of an image. Convolutions share one transform of it."""
    x, spectrum, outputs = solution
    if outputs:
        return list(outputs)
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
