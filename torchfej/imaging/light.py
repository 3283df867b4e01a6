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
from torchfej.core.tensors import any_of, dot, flags_of, flat, is_true, norm, ratio, require, spread
from torchfej.core.windows import around, scattered
from torchfej.estimates.noise import KERNEL_ERROR
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import Patches
from torchfej.estimates.reading import Reading
from torchfej.estimates.sensor import Light, Stated
from torchfej.imaging.canvas import margins_for, on_canvas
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
_BLOCKINESS = 1.035  # of the steps at one place in eight, over those at the median place


def likely_light(seen: Observation, stated: Stated) -> Light:
    """One image's curve, as far as it shows without a kernel. ``"auto"`` if it does not."""
    if stated.light != "auto":
        return stated.light
    if stated.is_of_a_detector or not is_true(_may_be_srgb(seen, stated.white)):
        return "linear"
    return "srgb" if _was_a_jpeg(seen) or _has_smoothed_colour(seen) else "auto"


def are_srgb(reading: Reading) -> list[bool]:
    """For each image: as stated, or else as it looks under its kernel."""
    stated, seen = reading.stated, reading.observation
    count = size if isinstance(size := seen.pixels.shape[0], int) else 1  # a symbol in an export
    if stated.light == "srgb":
        require(
            _fits_under(seen, stated.white),
            f'light="srgb" takes {stated.white:g} for white, but the image is brighter. '
            "Scale it to [0, 1], or give value_range=(0, white).",
        )
    if stated.light != "auto" or seen.pixels.ndim != 4 or stated.is_of_a_detector:
        return [stated.light == "srgb"] * count
    # The sRGB curve evens out photon noise, so variance that grows implies linear values.
    # RGB images are exempt, since a photograph's detail can pass for such noise.
    may_be = _may_be_srgb(seen, stated.white) & ~(
        reading.looks_counted & (seen.pixels.shape[1] != 3)
    )
    if not reading.is_blurred:  # only a camera's noise tells, and only then does it matter
        return flags_of(may_be & (reading.noise.chroma > 1))
    return flags_of(may_be & _looks_like_srgb(reading)) if any_of(may_be)[0] else [False] * count


def _fits_under(seen: Observation, white: float) -> Tensor:
    """Noise may take a float image somewhat above its white."""
    return (seen.brightest <= 1.5 * white) | seen.brightest.isinf()


def _may_be_srgb(seen: Observation, white: float) -> Tensor:
    return _fits_under(seen, white) & (seen.darkest >= -0.05 * white)


def _has_smoothed_colour(seen: Observation) -> bool:
    """Whether the channels share most of their finest noise, but not all, as grey ones would."""
    patches = Patches.of(seen)
    fine, luma, _ = patches.powers[0][:, patches.unclipped[0] == 1]
    if seen.pixels.shape[1] != 3 or 10 * len(fine) < patches.level.numel():
        return False
    colour = float((1.5 * fine - luma / 2).median())
    return 1e-4 * float(luma.median()) < colour < float(luma.median()) / 4


def _was_a_jpeg(seen: Observation) -> bool:
    """Whether the image shows JPEG's blocking: steps on a grid of eight pixels."""
    ratios = []
    for window in scattered(seen.pixels.shape, 320, 3):
        grey = window.cut(seen.pixels)[0].mean(0)
        for plane in (grey, grey.T):
            steps = plane.diff(3, dim=1).abs().sqrt().nanmean(0)
            by_place = steps[: len(steps) // 8 * 8].view(-1, 8).mean(0)
            ratios.append(by_place.max() / by_place.median())
    return bool(torch.stack(ratios).view(-1, 2).nanmean(0).min() > _BLOCKINESS)


@torch.no_grad()
def _looks_like_srgb(reading: Reading) -> Tensor:
    seen, kernel, srgb = reading.observation, reading.kernel, Srgb(reading.stated.white)
    channel = slice(seen.pixels.shape[1] // 2, seen.pixels.shape[1] // 2 + 1)
    blur = Blur(kernel if kernel.shape[1] == 1 else kernel[:, channel], dims=2)
    seen = replace(seen, pixels=_most_telling(seen.pixels[:, channel], max(kernel.shape[2:])))
    level = _SMOOTHNESS * reading.noise.white.maximum(KERNEL_ERROR * seen.contrast)
    hints = Hints(seen.contrast, seen.pixels.new_zeros(1, 1, 1, 1))
    margins = margins_for(blur.kernel, seen.pixels.shape[2:])
    canvas, data = on_canvas(seen, blur, NoiseModel(level), hints, margins)
    pattern = torch.zeros_like(canvas.x0)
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
