"""A problem as a prior sees it: a first estimate, a noise level, and a data step."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchfej.core.curves import SquareRoot
from torchfej.core.fourier import roughness
from torchfej.core.tensors import Map, divide_finite, dot, flat, is_known, ratio, spread
from torchfej.operators.patches import Patches
from torchfej.priors.least_squares import Damping, LeastSquares, Model, Solution, predictions
from torchfej.priors.patchwise import Patchwise
from torchfej.priors.regime import Regime
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.cutter import Cutter
from torchfej.sets.interval_ball import observed_count
from torchfej.sets.likelihood import Measurement, predict

LEAST_NOISE = 2e-4
"""Exact data is given this much noise, relative to the contrast, so that its weight is finite."""

_NUDGE = 0.01  # in contrasts

System = LeastSquares | Patchwise


@dataclass(frozen=True)
class Knowledge:
    """A list of sets, sorted by what a prior can do with each.

    Attributes:
        measurements: Those that stand for noisy data, which are weighed against the prior.
        models: The operator of each.
        boxes: Bounds on each pixel, as pairs of ends. An open end is None.
        others: The rest, which are projected onto. Affine sets come last, so that they hold.
        affine: The last of ``others`` if it is affine. The data step then stays inside it.
        dims: How many trailing dimensions are spatial.
    """

    measurements: Sequence[Measurement]
    models: Sequence[Model]
    boxes: Sequence[tuple[Tensor | None, Tensor | None]]
    others: Sequence[ConvexSet]
    affine: Cutter | None
    dims: int

    @classmethod
    def of(cls, sets: Sequence[ConvexSet], like: Tensor, dims: int) -> "Knowledge":
        measurements, boxes, others = [], [], []
        for constraint in sets:
            if (measurement := constraint.as_measurement(like)) is not None:
                measurements.append(measurement)
            elif type(constraint) is Box:
                low, high = (
                    None if is_known(end.isinf()) else end for end in constraint._bounds(like)
                )
                boxes.append((low, high))
            else:
                others.append((constraint, constraint.make_cutter(like)))
        others.sort(key=lambda pair: pair[1].is_affine)
        affine = others[-1][1] if others and others[-1][1].is_affine else None
        models = [Model.of(measurement.operator, like, dims) for measurement in measurements]
        return cls(measurements, models, boxes, [pair[0] for pair in others], affine, dims)

    def boxes_after(self, convert: Map) -> list[tuple[Tensor | None, Tensor | None]]:
        return [
            (None if low is None else convert(low), None if high is None else convert(high))
            for low, high in self.boxes
        ]

    def clip(self, x: Tensor) -> Tensor:
        for low, high in self.boxes:
            x = x if low is None else x.maximum(low)
            x = x if high is None else x.minimum(high)
        return x

    @property
    def counts_photons(self) -> bool:
        """Whether there are measurements, and the noise of each grows with its signal."""
        curves = (each.noise.curve for each in self.measurements)
        return bool(self.measurements) and all(isinstance(each, SquareRoot) for each in curves)

    def pinned_share(self, like: Tensor) -> Tensor:
        """The share of each pixel of a constant image that the affine set fixes: 1 if known."""
        if self.affine is None:
            return torch.zeros_like(like)
        space, free = self.affine.space, self.affine.free
        return (1 - space.decode(space.encode(torch.ones_like(like)[:, None]) * free)[:, 0]).abs()

    def project(self, x: Tensor) -> Tensor:
        """One sweep over the sets that are neither measurements nor boxes."""
        for constraint in self.others:
            x = constraint.apply_to(x)
        return x


@dataclass(frozen=True)
class Fidelity:
    """The misfit to all measurements, each weighed by its noise. Values are in units of contrast.

    Attributes:
        known: The sets, with their measurements and boxes in these units.
        start: A first estimate.
        contrast: What turns these units back into the user's. It broadcasts against ``start``.
        noise: The noise level of a single unit-gain observation as informative as all of them
            together. It broadcasts like ``contrast``.
        weights: For each measurement, the square of ``noise`` over its own variance.
        regime: The kind of data.
        colouring: As in `Hints`.
    """

    known: Knowledge
    start: Tensor
    contrast: Tensor
    noise: Tensor
    weights: Sequence[Tensor]
    regime: Regime
    colouring: Tensor | float = field(default=0.0, kw_only=True)

    @classmethod
    def of(cls, known: Knowledge, start: Tensor, contrast: Tensor, regime: Regime) -> "Fidelity":
        """``known`` and ``start`` are in the user's units, and ``contrast`` is ``(B,)``."""
        unit, measurements = spread(contrast, start), list(known.measurements)
        for index, each in enumerate(measurements):
            if not each.noise.curve.is_linear:  # at the start: noisy weights would bias the flux
                measurements[index] = each.linearised_at(predict(each.operator, start)[0])
        known = replace(
            known,
            measurements=[each.in_units_of(contrast) for each in measurements],
            boxes=known.boxes_after(lambda end: divide_finite(end, unit)),
        )
        return cls(known, start / unit, unit, *_weigh(known, start), regime)

    def with_noise(self, levels: Sequence[Tensor]) -> "Fidelity":
        """The same with another standard deviation for each measurement."""
        pairs = zip(self.known.measurements, levels, strict=True)
        known = replace(self.known, measurements=[m.at_level(level) for m, level in pairs])
        return Fidelity(known, self.start, self.contrast, *_weigh(known, self.start), self.regime)

    @property
    def dims(self) -> int:
        return self.known.dims

    @property
    def chroma(self) -> Tensor:
        """How many times as noisy the differences between channels are."""
        stated = (each.noise.chroma for each in self.known.measurements)
        return next((each for each in stated if each is not None), torch.ones_like(self.noise))

    def step(self, x: Tensor, damping: Damping, refills: Iterable[Tensor] = ()) -> Tensor:
        """The data step: the change that best trades the misfit of ``x`` against its damping.

        It goes forward through the exact model, takes the residual where the noise is even, and
        comes back through one Wiener filter. ``x`` is first projected onto ``known.others``.

        The filter needs a residual where a sample is only an interval, as in the unobserved margin.
        Each of ``refills`` takes it from the step's own prediction, times that factor.
        """
        return self.step_with(self.system(damping), x, refills)

    def step_with(self, system: System, x: Tensor, refills: Iterable[Tensor] = ()) -> Tensor:
        """`step`, with the `system` of its damping."""
        if not self.known.others:
            return self._fit(x, system, refills)
        inside = self.inside(x)
        return inside - x + self._fit(inside, system, refills)

    def kept_where_it_fits(self, x: Tensor, start: Tensor) -> Tensor:
        """A network's result, or its start in any place where the data shows that to be better."""
        return x

    def inside(self, x: Tensor) -> Tensor:
        """``x`` after one sweep of projections onto ``known.others``."""
        for constraint in self.known.others:
            x = self.project(constraint, x)
        return x

    def project(self, constraint: ConvexSet, x: Tensor) -> Tensor:
        """Project onto one of ``known.others``, which work in the user's units."""
        return constraint.apply_to(x * self.contrast) / self.contrast

    def users_scale(self) -> tuple[Tensor, Tensor]:
        """A factor and a shift that give these values the range of the user's."""
        return self.contrast, torch.zeros_like(self.contrast)

    def image(self, x: Tensor) -> Tensor:
        """A prior's result in the user's units."""
        return x * self.contrast

    def clip(self, x: Tensor) -> Tensor:
        return self.known.clip(x)

    def predict(self, solution: Solution) -> list[Tensor]:
        return predictions(self.known.models, solution, self.dims)

    def outputs(self, x: Tensor) -> list[Tensor]:
        """Each measurement's prediction, on the scale of `stabilised`."""
        return self.predict(Solution(x))

    @property
    def stabilised(self) -> tuple[Sequence[Measurement], Sequence[Tensor]]:
        """The measurements and their weights, on the scale where their noise is even."""
        return self.known.measurements, self.weights

    def residuals(self, x: Tensor) -> list[Tensor]:
        """For each measurement, the data less the prediction."""
        pairs = zip(self.stabilised[0], self.outputs(x), strict=True)
        return [measurement.nearest(predicted) - predicted for measurement, predicted in pairs]

    def misfit(self, x: Tensor) -> Tensor:
        """``(B,)``: the root mean square of the residuals, in noise levels."""
        pairs = zip(self.residuals(x.detach()), self.stabilised[1], strict=True)
        squares = sum(dot(residual, weight * residual) for residual, weight in pairs)
        count = sum(observed_count(each.lower, each.upper) for each in self.known.measurements)
        return ((squares / count) ** 0.5 / self.noise.flatten()).detach()

    def system(self, damping: Damping) -> System:
        return self.system_with(damping, self.stabilised[1], self.known.affine)

    def system_with(
        self, damping: Damping, weights: Sequence[Tensor], affine: Cutter | None = None
    ) -> System:
        if (patches := self._lone_patches(weights, affine)) is not None:
            return Patchwise(patches, weights[0], damping, self.start)
        return LeastSquares(self.known.models, weights, damping, self.roughness, self.start, affine)

    def systems(self, dampings: Damping) -> Sequence[System]:
        """One for each damping along the first axis. Their filters are made in one batch."""
        models, weights, affine = self.known.models, self.stabilised[1], self.known.affine
        if self._lone_patches(weights, affine) is not None:
            return [self.system(each) for each in dampings.unbind()]
        return LeastSquares(models, weights, dampings, self.roughness, self.start, affine).unbind()

    def _lone_patches(self, weights: Sequence[Tensor], affine: Cutter | None) -> Patches | None:
        """Those of a blur that varies, if it is all that a system holds."""
        is_lone = len(weights) == 1 and weights[0].shape[1:].numel() == 1 and affine is None
        return self.known.models[0].patches if is_lone else None

    def _fit(self, x: Tensor, system: System, refills: Iterable[Tensor]) -> Tensor:
        if not self.weights:
            return torch.zeros_like(x)
        measurements, outputs = self.stabilised[0], self.outputs(x)
        targets = [each.nearest(y) - y for each, y in zip(measurements, outputs, strict=True)]
        has_intervals = any(each.lower is not each.upper for each in measurements)
        for factor in refills if has_intervals and system.is_division else ():
            moved = zip(measurements, outputs, system.outputs(targets), strict=True)
            targets = [each.nearest(y.addcmul(factor, change)) - y for each, y, change in moved]
        return system.solve(targets).x

    @functools.cached_property
    def roughness(self) -> Tensor:
        return roughness(self.start, self.dims)

    @functools.cached_property
    def total_gain(self) -> Tensor:
        """On the half spectrum: how much of each frequency the measurements keep, at most 1."""
        kept = torch.zeros_like(self.noise)
        for model, weight in zip(self.known.models, self.weights, strict=True):
            kept = kept + model.mean_gain() * spread(_mean(weight), kept)
        return kept

    @functools.cached_property
    def lost_share(self) -> Tensor:
        """The share of the spectrum that the operators remove: 0 for none, 1 for nearly all."""
        return spread((1 - _mean(self.total_gain)).relu(), self.noise)

    def gaps(self) -> Tensor:
        """How unobserved each pixel is, from 0 to 1. A convolution's gaps are not blurred."""
        start, known = self.start, self.known
        parts = [] if known.affine is None else [known.pinned_share(start)]
        if not (parts or known.models):  # a user's set pins the pixels that it moves back
            moved = self.inside(start + _NUDGE) - self.inside(start)
            parts.append((1 - moved.detach() / _NUDGE).clamp(0.0, 1.0))
        for model, data in zip(known.models, known.measurements, strict=True):
            seen = (data.lower == data.upper).to(start.dtype)
            if not model.is_blur:
                seen = seen * predict(model.operator, torch.ones_like(start))[0]
                seen = ratio(model.adjoint(seen), spread(model.peak_gain(), start)).abs()
                seen = seen.clamp_max(1)  # a mirrored border piles samples up
            parts.append(seen.expand_as(start))
        told = sum(parts[1:], parts[0])
        return 1 - told / spread(flat(told).amax(1), start).clamp_min(1)


def _weigh(known: Knowledge, like: Tensor) -> tuple[Tensor, list[Tensor]]:
    precisions, total = [], like.new_zeros(like.shape[0])
    for measurement, model in zip(known.measurements, known.models, strict=True):
        peak = model.peak_gain()
        least = LEAST_NOISE**2 * spread(peak.detach(), measurement.noise.level)
        variance = measurement.noise.level.square().maximum(least)
        precisions.append(ratio(torch.ones_like(variance), variance))
        total = total + peak * _mean(precisions[-1])
    variance = total.where(total > 0, LEAST_NOISE**-2).reciprocal()
    return spread(variance.sqrt(), like), [spread(variance, p) * p for p in precisions]


def _mean(values: Tensor) -> Tensor:
    return flat(values).mean(1)
