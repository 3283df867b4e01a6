"""From a config's list of sets to the sets themselves."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchfej as fej
from torchfej.app.config import sets as specs
from torchfej.app.experiments.files import read_like, read_mask, spatial_dims
from torchfej.app.experiments.observations import Observation
from torchfej.app.experiments.operators import build_steps, compose
from torchfej.core.tensors import Map, dot, flat, norm, require
from torchfej.sets.base import ConvexSet


@dataclass(frozen=True)
class SetBuilder:
    """Everything that a set may take its data from.

    Attributes:
        like: A batch of the shape and type that is restored.
        truth: The clean image, if there is one.
        observations: Those of each entry of the config's list.
        white: What an integer file's largest value stands for.
        rng: For operators that are drawn.
        notes: Gets what is changed in their kernel files.
    """

    like: Tensor
    truth: Tensor | None
    observations: list[list[Observation]]
    white: float
    rng: torch.Generator
    notes: list[str]

    def build(self, spec: specs.SetSpec) -> list[ConvexSet]:
        """The sets of one entry: one for each observation that it concerns, or else one."""
        like, dims = self.like, spatial_dims(self.like)
        match spec:
            case specs.ResidualBallSpec():
                return [_ball(spec, each, like) for each in self._measurements(spec)]
            case specs.SlabsSpec():
                return [_slabs(spec, each, like) for each in self._measurements(spec)]
            case specs.PhotonCountsSpec():
                return [_counts(spec, each, like) for each in self._chosen(spec.observations)]
            case specs.KnownPixelsSpec() if spec.values and spec.mask:
                return [fej.KnownPixels(self._image(spec.values), read_mask(spec.mask, like))]
            case specs.KnownPixelsSpec():
                return [_known_pixels(each) for each in self._chosen(spec.observations)]
            case specs.KnownFrequenciesSpec():
                lowest = torch.zeros(like.shape[-dims:], dtype=torch.bool)
                lowest[(slice(spec.lowest),) * dims] = True
                mask = read_mask(spec.mask, like) if spec.mask else lowest
                spectrum = torch.fft.fftn(self._image(spec.values), dim=tuple(range(-dims, 0)))
                return [fej.KnownFrequencies(spectrum, mask, dims=dims)]
            case specs.BoxSpec():
                return [fej.Box(**spec.given("low", "high"))]
            case specs.PlaneSpec():
                normal = read_like(spec.normal, like, white=1)
                plane = fej.HalfSpace if spec.kind == "half_space" else fej.Hyperplane
                return [plane(normal, self._number(spec.offset, lambda x: dot(normal, x)))]
            case specs.TotalFluxSpec():
                return [fej.TotalFlux(self._number(spec.total, lambda x: flat(x).sum(1)))]
            case specs.NormBallSpec():
                center = self._image(spec.center) if isinstance(spec.center, Path) else spec.center
                if spec.kind == "l1_ball":
                    size = self._number(spec.radius, lambda x: flat(x - center).abs().sum(1))
                    return [fej.L1Ball(spec.factor * size, center)]
                size = self._number(spec.radius, lambda x: norm(x - center))
                return [fej.EuclideanBall(spec.factor * size, center)]
            case specs.TotalVariationSpec():
                size = self._number(spec.radius, partial(fej.TotalVariationBall.measure, dims=dims))
                return [fej.TotalVariationBall(spec.factor * size, dims=dims)]

    def _chosen(self, numbers: specs.Selection) -> list[Observation]:
        entries = [self.observations[n - 1] for n in numbers] if numbers else self.observations
        return [each for entry in entries for each in entry]

    def _measurements(self, spec: specs.BoundSpec) -> list[Observation]:
        if spec.operator is None:
            return self._chosen(spec.observations)
        steps = build_steps(spec.operator, self.like, self.rng, self.notes)
        return [Observation.of(steps, torch.zeros_like(compose(steps, self.like)(self.like)), None)]

    def _image(self, given: specs.Truth | Path) -> Tensor:
        if isinstance(given, Path):
            return read_like(given, self.like, self.white)
        assert self.truth is not None, "the schema refuses `truth` without a clean image"
        return self.truth

    def _number(self, given: float | specs.Truth, measure: Map) -> Tensor | float:
        return measure(self._image(given)) if isinstance(given, str) else given


def _ball(spec: specs.ResidualBallSpec, seen: Observation, like: Tensor) -> ConvexSet:
    radius: Tensor | float | None = spec.radius
    if radius is None:
        if seen.noise is None:
            raise ValueError("Its size is unknown. Give radius, or the observation's noise.")
        require(seen.noise.poisson is None, "The noise is Poisson. Use kind: photon_counts.")
        noise = seen.noise.given("sigma", "uniform") | spec.given("confidence")
        counts = flat(seen.seen).sum(1).tolist()
        radius = like.new_tensor([fej.noise_radius(max(count, 1), **noise) for count in counts])
    ball = fej.ResidualBall(compose(seen.steps, like), seen.data, radius, exact=spec.exact)
    if spec.exact:
        ball(like)  # refuses an operator that has no exact projector
    return ball


def _slabs(spec: specs.SlabsSpec, seen: Observation, like: Tensor) -> ConvexSet:
    data, half_width = seen.data, spec.half_width
    if seen.noise and seen.noise.uniform:
        low, high = seen.noise.uniform
        data = data - (low + high) / 2 * seen.seen
        half_width = half_width or (high - low) / 2
    if half_width is None:
        raise ValueError("Its size is unknown. Give half_width, or uniform noise.")
    return fej.Slabs(compose(seen.steps, like), data, half_width)


def _counts(spec: specs.PhotonCountsSpec, seen: Observation, like: Tensor) -> ConvexSet:
    if not (seen.noise and seen.noise.poisson):
        raise ValueError("An observation has no photon noise. Add noise: {poisson: {gain: 1}}.")
    options = seen.noise.poisson.model_dump() | spec.given("saturation", "confidence")
    return fej.PhotonCounts(
        compose(seen.steps, like), seen.data.where(seen.seen, torch.nan), **options
    )


def _known_pixels(seen: Observation) -> ConvexSet:
    require(
        all(isinstance(step, fej.Mask) for step in seen.steps),
        "An observation has more than a mask, so it holds no exact pixels. "
        "Choose others with observations, or use residual_ball.",
    )
    return fej.KnownPixels(seen.data, seen.seen)
