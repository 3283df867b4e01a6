"""Whether an image is linear or sRGB: whether the blur acted on its stored or its decoded values.

Blurring the decoded values spreads a bright edge further than blurring the stored ones. Given a
sharp image, the difference is a known pattern. The image is restored under a model halfway between
the two, and the residual then correlates with that pattern: positively for sRGB, else negatively.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.curves import Srgb
from torchfej.core.tensors import dot, flags_of, flat, norm, ratio, require, spread
from torchfej.core.windows import around
from torchfej.estimates.noise import KERNEL_ERROR
from torchfej.estimates.reading import Reading
from torchfej.imaging.canvas import Canvas
from torchfej.operators.blur import Blur
from torchfej.priors.problem import Hints, Problem
from torchfej.priors.total_variation import total_variation
from torchfej.sets.interval_ball import NoiseBall
from torchfej.sets.noise import NoiseModel

_SIDE, _COARSE, _ROUNDS, _ITERATIONS = 256, 8, 3, 15
# Strong smoothing keeps the restoration from absorbing the pattern as ringing.
_SMOOTHNESS = 3.0
# The correlation above which an image is sRGB. Near it, either choice gives much the same image.
_DIVIDE = -0.012


def are_srgb(reading: Reading) -> list[bool]:
    """For each image: as stated, or else as it looks."""
    stated, seen, count = reading.stated, reading.observation, len(reading.observation.pixels)
    if stated.light == "srgb":
        require(
            seen.fits_under(stated.white),
            f'light="srgb" takes {stated.white:g} for white, but the image is brighter. '
            "Scale it to [0, 1], or give value_range=(0, white).",
        )
    if stated.light != "auto" or seen.pixels.ndim != 4 or stated.is_of_a_detector:
        return [stated.light == "srgb"] * count
    # The sRGB curve evens out photon noise, so variance that grows implies linear values.
    # RGB images are exempt, since a photograph's detail can pass for such noise.
    is_counted = reading.growth.is_evident & (seen.pixels.shape[1] != 3)
    may_be = seen.may_be_srgb(stated.white) & ~is_counted
    return (
        flags_of(may_be & _looks_like_srgb(reading)) if any(flags_of(may_be)) else [False] * count
    )


@torch.no_grad()
def _looks_like_srgb(reading: Reading) -> Tensor:
    seen, kernel, srgb = reading.observation, reading.kernel, Srgb(reading.stated.white)
    channel = slice(seen.pixels.shape[1] // 2, seen.pixels.shape[1] // 2 + 1)
    blur = Blur(kernel if kernel.shape[1] == 1 else kernel[:, channel], dims=2)
    seen = replace(seen, pixels=_most_telling(seen.pixels[:, channel], max(kernel.shape[2:])))
    level = _SMOOTHNESS * reading.noise.white.maximum(KERNEL_ERROR * seen.contrast)
    hints = Hints(seen.contrast, seen.pixels.new_zeros(1, 1, 1, 1))
    canvas = Canvas.around(seen, blur, NoiseModel(level), hints)
    data, pattern = canvas.data, torch.zeros_like(canvas.x0)
    for _ in range(_ROUNDS):
        halfway = replace(data, lower=data.lower - pattern / 2, upper=data.upper - pattern / 2)
        problem = Problem([NoiseBall(halfway)], canvas.x0 - pattern / 2, 2, hints=hints)
        sharp = problem.proposal(partial(total_variation, iterations=_ITERATIONS)).light
        blurred = blur(sharp)
        pattern = srgb(blur(srgb.inverse(sharp))) - blurred
    is_seen = (data.lower == data.upper).to(blurred.dtype)
    residual = (halfway.nearest(blurred) - blurred) * is_seen
    mean = ratio(dot(pattern, is_seen), flat(is_seen).sum(1))
    pattern = (pattern - spread(mean, pattern)) * is_seen
    return ratio(dot(residual, pattern), norm(residual) * norm(pattern)) > _DIVIDE


def _most_telling(pixels: Tensor, kernel_side: int) -> Tensor:
    """The window with the strongest edges."""
    side = max(_SIDE, 4 * kernel_side)
    if max(pixels.shape[2:]) <= side or min(pixels.shape[2:]) < 2 * _COARSE:
        return pixels
    small = F.avg_pool2d(pixels, _COARSE)
    edges = small.diff(dim=2)[..., 1:].square() + small.diff(dim=3)[:, :, 1:].square()
    reach = [min(side // _COARSE, size) for size in edges.shape[2:]]
    totals = F.avg_pool2d(edges.nan_to_num(0, 0, 0), reach, 1)
    best = flat(totals).argmax(1)
    corners = best // totals.shape[3], best % totals.shape[3]
    return around(pixels, [_COARSE * corner + side // 2 for corner in corners], side)
