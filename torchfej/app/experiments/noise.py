"""The noise level of an observed file, for `sigma: auto` and to check one that is stated."""

import math
from dataclasses import replace
from pathlib import Path

from torchfej.app.config.observations import Noise
from torchfej.app.experiments.observations import Observation
from torchfej.estimates.noise import estimate_noise
from torchfej.io.errors import FileContentError
from torchfej.operators.blur import Blur
from torchfej.operators.matrices import Matrix

# A stated level is far from the estimate beyond this factor. Where no blur has emptied a band, the
# estimate also holds the finest detail, so it must exceed the stated level by the second.
_FAR, _FAR_WITH_DETAIL = 2.0, 10.0


def with_level(seen: Observation, file: Path, notes: list[str]) -> Observation:
    """The observation with a number for `sigma: auto`. Remarks on its level go into `notes`."""
    if seen.noise is None or (stated := seen.noise.sigma) is None:
        return seen
    level, is_pure = _estimate(seen)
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


def _estimate(seen: Observation) -> tuple[float | None, bool]:
    """The level, if the data shows it; and whether it comes from a band that a blur has emptied."""
    data, last = seen.data.where(seen.seen, math.nan), seen.steps[-1] if seen.steps else None
    images = data[:, None, None] if data.ndim == 2 else data.flatten(1, -3)
    kernel = None
    if isinstance(last, Blur) and data.ndim == 4 and min(data.shape[2:]) >= 16:
        kernel = last.kernel.to(data)[(None,) * (4 - last.kernel.ndim)]
    if isinstance(last, Matrix) and data.diff().square().nanmean() > data[seen.seen].var():
        return None, False  # neighbours are hardly more alike than any two of its samples
    # A mosaic's neighbours in one colour are two apart, and a blank background has no noise.
    for samples in (images, images[..., ::2, ::2], images.where(images != 0, math.nan)):
        if level := float(estimate_noise(samples, kernel).median()):
            return level, kernel is not None
    return None, False
