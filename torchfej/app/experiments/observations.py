"""Observations: simulated from a clean image, or read from the user's files."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Generator, Tensor

from torchfej.app.config.observations import Noise, ObservationSpec
from torchfej.app.experiments.files import spatial_dims
from torchfej.app.experiments.operators import build_steps, build_steps_to
from torchfej.estimates.noise import estimate_noise
from torchfej.io.errors import FileContentError
from torchfej.operators.base import LinearOperator
from torchfej.operators.blur import Blur
from torchfej.operators.matrices import Matrix
from torchfej.operators.sampling import Mask

# A stated level is far from the estimate beyond this factor. Where no blur has emptied a band, the
# estimate also holds the finest detail, so it must exceed the stated level by the second.
_FAR, _FAR_WITH_DETAIL = 2.0, 10.0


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


def simulate(spec: ObservationSpec, truth: Tensor, rng: Generator, notes: list[str]) -> Observation:
    """Degrade a clean image once."""
    steps, data = build_steps(spec.operator, truth, rng, notes), truth
    for step in steps:
        data = step(data)
    # Drawn in float32 whatever the precision, so that a seed always gives the same noise.
    if spec.noise and spec.noise.uniform:
        low, high = spec.noise.uniform
        data = data + (low + (high - low) * torch.rand(data.shape, generator=rng))
    elif spec.noise and (sensor := spec.noise.poisson):
        photons = torch.poisson(data.relu().float() / sensor.gain, rng)
        dark = sensor.offset + sensor.read_noise * torch.randn(data.shape, generator=rng)
        data = (sensor.gain * photons + dark).to(data)
    elif spec.noise and isinstance(spec.noise.sigma, float) and spec.noise.sigma:
        data = data + spec.noise.sigma * torch.randn(data.shape, generator=rng)
    return Observation.of(steps, data, spec.noise)


def from_file(spec: ObservationSpec, file: Path, data: Tensor, notes: list[str]) -> Observation:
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
    steps = build_steps_to(spec.operator, data, notes)
    seen = Observation.of(steps if finite.all() else [*steps, Mask(finite)], data, spec.noise)
    return _with_level(seen, file, notes)


def _with_level(seen: Observation, file: Path, notes: list[str]) -> Observation:
    """The observation with a number for `sigma: auto`. Remarks on its level go into `notes`."""
    if seen.noise is None or (stated := seen.noise.sigma) is None:
        return seen
    level, is_pure = _noise_level(seen)
    if isinstance(stated, str):
        if not level:
            raise FileContentError(
                file,
                "has too few samples that vary smoothly, so its noise does not show. Give sigma.",
            )
        notes.append(f"{file}: the noise was estimated as sigma: {level:.3g}")
        return replace(seen, noise=Noise(sigma=level))
    if level and not level / (_FAR if is_pure else _FAR_WITH_DETAIL) <= stated <= _FAR * level:
        effect = "too soft" if stated > level else "noisy, or not feasible"
        notes.append(
            f"{file}: sigma is {stated:g}, but the data suggests {level:.3g}, so the result may be "
            f"{effect}. Check it against white, or write sigma: auto"
        )
    return seen


def _noise_level(seen: Observation) -> tuple[float | None, bool]:
    """The level, if the data shows it; and whether it comes from a band that a blur has emptied."""
    data, last = seen.data.where(seen.seen, torch.nan), seen.steps[-1] if seen.steps else None
    images = data[:, None, None] if data.ndim == 2 else data.flatten(1, -3)
    kernel = None
    if isinstance(last, Blur) and data.ndim == 4 and min(data.shape[2:]) >= 16:
        kernel = last.kernel.to(data)[(None,) * (4 - last.kernel.ndim)]
    if isinstance(last, Matrix) and data.diff().square().nanmean() > data[seen.seen].var():
        return None, False  # neighbours are hardly more alike than any two of its samples
    # A mosaic's neighbours in one colour are two apart, and a blank background has no noise.
    for samples in (images, images[..., ::2, ::2], images.where(images != 0, torch.nan)):
        if level := float(estimate_noise(samples, kernel).median()):
            return level, kernel is not None
    return None, False
