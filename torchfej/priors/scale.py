"""The unit in which a prior sees an image, so that no default depends on the scale of the data."""

from torch import Tensor

from torchfej.operators.tensors import flat, ratio, root

_SAMPLES = 2**18
_FLAT_CONTRAST = 0.01


def sample_of(images: Tensor) -> Tensor:
    """``(B, n)``: a strided subsample of each image's values, enough for its statistics."""
    values = flat(images)
    return values[:, :: (values.shape[1] // _SAMPLES) | 1]


def contrast_of(images: Tensor, darkest: Tensor, brightest: Tensor) -> Tensor:
    """Each image's contrast, ``(B,)`` and positive: for a photograph, about its span of values.

    ``darkest`` and ``brightest`` are each image's extremes among its finite pixels.
    """
    sample = sample_of(images)
    seen = sample.isfinite()
    sample, count = sample.where(seen, 0), seen.sum(1).clamp_min(1)
    # The unit keeps fourth powers in range; the result does not depend on it.
    unit = (brightest - darkest).nan_to_num(0, 0, 0)
    deviation = ratio((sample - (sample.sum(1) / count)[:, None]) * seen, unit[:, None])
    # The fourth moment, since the second would overlook a few stars on a black sky.
    contrast = 3.3 * unit * root(root(deviation.square().square().sum(1) / count))
    level = brightest.abs().nan_to_num(0, 0, 0)
    fallback = unit.where(unit > 0, _FLAT_CONTRAST * level.where(level > 0, 1))
    return contrast.where(contrast > 0, fallback)
