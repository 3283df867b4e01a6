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

from torchfej.estimates.canvas import Canvas
from torchfej.estimates.observation import Observation
from torchfej.estimates.windows import window_around
from torchfej.operators.colour import light_to_srgb, srgb_to_light
from torchfej.operators.tensors import dot, flat, norm, ratio, spread
from torchfej.priors.total_variation import total_variation

_SIDE, _COARSE, _ROUNDS, _ITERATIONS = 256, 8, 3, 15
# Strong smoothing keeps the restoration from absorbing the pattern as ringing.
_SMOOTHNESS = 3.0
# The correlation above which an image is sRGB. Near it, either choice gives much the same image.
_DIVIDE = -0.012


@torch.no_grad()
def looks_like_srgb(observation: Observation, kernel: Tensor, noise: Tensor) -> Tensor:
    """``(B,)``, for 2-D images whose white is 1."""
    channel = slice(observation.pixels.shape[1] // 2, observation.pixels.shape[1] // 2 + 1)
    kernel = kernel if kernel.shape[1] == 1 else kernel[:, channel]
    window = _most_telling(observation.part(slice(None), channel), max(kernel.shape[2:]))
    canvas = Canvas.around(window, kernel, _SMOOTHNESS * noise, torch.zeros_like(noise))
    pattern = torch.zeros_like(canvas.start)
    for _ in range(_ROUNDS):
        ends = {name: getattr(canvas, name) - pattern / 2 for name in ("lower", "upper", "start")}
        halfway = replace(canvas, **ends)
        sharp = halfway.restored(partial(total_variation, iterations=_ITERATIONS))
        blurred = canvas.blur(sharp)
        pattern = light_to_srgb(canvas.blur(srgb_to_light(sharp))) - blurred
    is_seen = (canvas.lower == canvas.upper).to(blurred.dtype)
    residual = (blurred.maximum(halfway.lower).minimum(halfway.upper) - blurred) * is_seen
    pattern = (
        pattern - spread(ratio(dot(pattern, is_seen), flat(is_seen).sum(1)), pattern)
    ) * is_seen
    correlation = ratio(dot(residual, pattern), norm(residual) * norm(pattern))
    return correlation > _DIVIDE


def _most_telling(observation: Observation, kernel_side: int) -> Observation:
    """The window with the strongest edges."""
    side, pixels = max(_SIDE, 4 * kernel_side), observation.pixels
    if max(pixels.shape[2:]) <= side or min(pixels.shape[2:]) < 2 * _COARSE:
        return observation
    small = F.avg_pool2d(pixels, _COARSE).nan_to_num(0, 0, 0)
    edges = small.diff(dim=2)[..., 1:].square() + small.diff(dim=3)[:, :, 1:].square()
    reach = [min(side // _COARSE, size) for size in edges.shape[2:]]
    totals = F.avg_pool2d(edges, reach, 1)
    best = flat(totals).argmax(1)
    corners = best // totals.shape[3], best % totals.shape[3]
    return window_around(observation, [_COARSE * corner + side // 2 for corner in corners], side)
