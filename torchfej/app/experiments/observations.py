"""Observations: simulated from a clean image, or read from the user's files."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchfej.app.config.observations import Noise, ObservationSpec
from torchfej.app.experiments.files import spatial_dims
from torchfej.app.experiments.operators import build_steps, build_steps_to
from torchfej.io.errors import FileContentError
from torchfej.operators.base import LinearOperator
from torchfej.operators.sampling import Mask


@dataclass(frozen=True)
class Observation:
    """An image after some operators, plus noise.

    Attributes:
        steps: The operators, in the order of application.
        data: What was seen, with zeros where nothing was.
        seen: True where `data` holds a measurement.
        noise: Its model, if the config gives one.
    """

    steps: list[LinearOperator]
    data: Tensor
    seen: Tensor
    noise: Noise | None

    @classmethod
    def of(cls, steps: list[LinearOperator], data: Tensor, noise: Noise | None) -> "Observation":
        """Leave out what the last steps mask, so that it counts neither as data nor as noise."""
        seen = torch.ones_like(data, dtype=torch.bool)
        for step in reversed(steps):
            if not isinstance(step, Mask):
                break
            seen = step(seen.to(data)) > 0
        return cls(steps, data.where(seen, 0), seen, noise)


def simulate(spec: ObservationSpec, truth: Tensor, generator: torch.Generator) -> Observation:
    """Degrade a clean image once."""
    steps, data = build_steps(spec.operator, truth, generator), truth
    for step in steps:
        data = step(data)
    # Drawn in float32 whatever the precision, so that a seed always gives the same noise.
    if spec.noise and spec.noise.uniform:
        low, high = spec.noise.uniform
        data = data + (low + (high - low) * torch.rand(data.shape, generator=generator))
    elif spec.noise and (sensor := spec.noise.poisson):
        photons = torch.poisson(data.relu().float() / sensor.gain, generator)
        dark = sensor.offset + sensor.read_noise * torch.randn(data.shape, generator=generator)
        data = (sensor.gain * photons + dark).to(data)
    elif spec.noise and isinstance(spec.noise.sigma, float) and spec.noise.sigma:
        data = data + spec.noise.sigma * torch.randn(data.shape, generator=generator)
    return Observation.of(steps, data, spec.noise)


def from_file(spec: ObservationSpec, file: Path, data: Tensor) -> Observation:
    """Take a file's values as observed, except those that are NaN or infinite."""
    kinds = [step.kind for step in spec.operator]
    if "differences" in kinds:
        if len(data) != spatial_dims(data):
            raise FileContentError(
                file, "is not a pair of differences. Give two pages: downwards, then rightwards."
            )
        data = data[None]
    if "matrix" in kinds:
        data = data.flatten(1)
    if "mosaic" in kinds and data.ndim == 4 and data.shape[1] == 1:
        data = data.expand(-1, 3, -1, -1)  # the mosaic's mask then keeps each value in its colour
    finite = data.isfinite()
    if not finite.any():
        raise FileContentError(file, "holds only NaN or infinite values. Export it again.")
    steps = build_steps_to(spec.operator, data)
    return Observation.of(steps if finite.all() else [*steps, Mask(finite)], data, spec.noise)
