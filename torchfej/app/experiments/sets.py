"""From a config's list of sets to the sets themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchfej.app.config import sets as specs
from torchfej.app.experiments.files import read_like, read_mask_like
from torchfej.app.experiments.observations import Observation
from torchfej.app.experiments.operators import build_steps, compose, spatial_dims
from torchfej.core.tensors import dot, flat, norm, require
from torchfej.operators.sampling import Mask
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.known import KnownFrequencies, KnownPixels
from torchfej.sets.linear import HalfSpace, Hyperplane, TotalFlux
from torchfej.sets.noise import noise_radius
from torchfej.sets.norm_balls import EuclideanBall, L1Ball, TotalVariationBall
from torchfej.sets.photon_counts import PhotonCounts
from torchfej.sets.residual_ball import ResidualBall
from torchfej.sets.slabs import Slabs

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class SetBuilder:
    """Everything that a set may take its data from.

    Attributes:
        like: A batch of the shape and type that is restored.
        truth: The clean image, if there is one.
        observations: Those of each entry of the config's list.
        white: What an integer file's largest value stands for.
        generator: For operators that are drawn.
    """

    like: Tensor
    truth: Tensor | None
    observations: list[list[Observation]]
    white: float
    generator: torch.Generator

    def build(self, spec: specs.SetSpec) -> list[ConvexSet]:
        """The sets of one entry: one for each observation that it concerns, or else one."""
        match spec:
            case specs.ResidualBallSpec():
                return [self._ball(spec, each) for each in self._measurements(spec)]
            case specs.PhotonCountsSpec():
                return [self._counts(spec, each) for each in self._chosen(spec.observations)]
            case specs.SlabsSpec():
                return [self._slabs(spec, each) for each in self._measurements(spec)]
            case specs.KnownPixelsSpec():
                return self._known_pixels(spec)
            case specs.KnownFrequenciesSpec():
                return [self._known_frequencies(spec)]
            case specs.BoxSpec(low=low, high=high):
                return [Box(-math.inf if low is None else low, math.inf if high is None else high)]
            case specs.PlaneSpec():
                normal = read_like(spec.normal, self.like, white=1)
                plane = HalfSpace if spec.kind == "half_space" else Hyperplane
                return [plane(normal, self._number(spec.offset, lambda x: dot(normal, x)))]
            case specs.TotalFluxSpec():
                return [TotalFlux(self._number(spec.total, lambda x: flat(x).sum(1)))]
            case specs.NormBallSpec():
                return [self._norm_ball(spec)]
            case specs.TotalVariationSpec():
                dims = spatial_dims(self.like)
                size = self._number(spec.radius, lambda x: TotalVariationBall.measure(x, dims=dims))
                return [TotalVariationBall(spec.factor * size, dims=dims)]

    def _chosen(self, numbers: specs.Selection) -> list[Observation]:
        numbers = numbers or tuple(range(1, len(self.observations) + 1))
        return [each for number in numbers for each in self.observations[number - 1]]

    def _measurements(self, spec: specs.ResidualBallSpec | specs.SlabsSpec) -> list[Observation]:
        if spec.operator is None:
            return self._chosen(spec.observations)
        steps = build_steps(spec.operator, self.like, self.generator)
        return [Observation.of(steps, torch.zeros_like(compose(steps, self.like)(self.like)), None)]

    def _ball(self, spec: specs.ResidualBallSpec, observation: Observation) -> ConvexSet:
        radius: Tensor | float | None = spec.radius
        if radius is None:
            if (noise := observation.noise) is None:
                raise ValueError("Its size is unknown. Give radius, or the observation's noise.")
            require(noise.poisson is None, "The noise is Poisson. Use kind: photon_counts.")
            assert not isinstance(noise.sigma, str), "`with_level` has put a number there"
            level = spec.confidence or _CONFIDENCE
            radii = [
                noise_radius(
                    max(count, 1), sigma=noise.sigma, uniform=noise.uniform, confidence=level
                )
                for count in flat(observation.seen).sum(1).tolist()
            ]
            radius = self.like.new_tensor(radii)
        operator = compose(observation.steps, self.like)
        ball = ResidualBall(operator, observation.data, radius, exact=spec.exact)
        if spec.exact:
            ball(self.like)  # refuses an operator that has no exact projector
        return ball

    def _counts(self, spec: specs.PhotonCountsSpec, observation: Observation) -> ConvexSet:
        poisson = observation.noise and observation.noise.poisson
        if not poisson:
            raise ValueError("An observation has no photon noise. Add noise: {poisson: {gain: 1}}.")
        return PhotonCounts(
            compose(observation.steps, self.like),
            observation.data.where(observation.seen, math.nan),
            **poisson.model_dump(),
            saturation=math.inf if spec.saturation is None else spec.saturation,
            confidence=spec.confidence or _CONFIDENCE,
        )

    def _slabs(self, spec: specs.SlabsSpec, observation: Observation) -> ConvexSet:
        data, half_width = observation.data, spec.half_width
        if observation.noise and observation.noise.uniform:
            low, high = observation.noise.uniform
            data = data - (low + high) / 2 * observation.seen
            half_width = half_width or (high - low) / 2
        if half_width is None:
            raise ValueError("Its size is unknown. Give half_width, or uniform noise.")
        return Slabs(compose(observation.steps, self.like), data, half_width)

    def _known_pixels(self, spec: specs.KnownPixelsSpec) -> list[ConvexSet]:
        if spec.values is not None and spec.mask is not None:
            return [KnownPixels(self._image(spec.values), read_mask_like(spec.mask, self.like))]
        chosen = self._chosen(spec.observations)
        require(
            all(isinstance(step, Mask) for each in chosen for step in each.steps),
            "An observation has more than a mask, so it holds no exact pixels. "
            "Choose others with observations, or use residual_ball.",
        )
        return [KnownPixels(each.data, each.seen) for each in chosen]

    def _known_frequencies(self, spec: specs.KnownFrequenciesSpec) -> ConvexSet:
        dims = spatial_dims(self.like)
        if spec.mask is not None:
            mask = read_mask_like(spec.mask, self.like)
        else:
            mask = torch.zeros(self.like.shape[-dims:], dtype=torch.bool)
            mask[(slice(spec.lowest),) * dims] = True
        spectrum = torch.fft.fftn(self._image(spec.values), dim=tuple(range(-dims, 0)))
        return KnownFrequencies(spectrum, mask, dims=dims)

    def _norm_ball(self, spec: specs.NormBallSpec) -> ConvexSet:
        center = self._image(spec.center) if isinstance(spec.center, Path) else spec.center
        if spec.kind == "l1_ball":
            size = self._number(spec.radius, lambda x: flat(x - center).abs().sum(1))
            return L1Ball(spec.factor * size, center)
        size = self._number(spec.radius, lambda x: norm(x - center))
        return EuclideanBall(spec.factor * size, center)

    def _image(self, given: specs.Truth | Path) -> Tensor:
        if isinstance(given, Path):
            return read_like(given, self.like, self.white)
        assert self.truth is not None, "the schema refuses `truth` without a clean image"
        return self.truth

    def _number(
        self, given: float | specs.Truth, measure: Callable[[Tensor], Tensor]
    ) -> Tensor | float:
        return measure(self._image(given)) if isinstance(given, str) else given
