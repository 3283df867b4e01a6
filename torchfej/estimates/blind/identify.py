"""The kernel of one photograph, and whether to use it."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.estimates.blind.crispness import Crispness
from torchfej.estimates.blind.extent import near_highlights, well_inside, where_it_holds
from torchfej.estimates.blind.judgement import Judged
from torchfej.estimates.blind.level import gradient, planes_of, squared, without
from torchfej.estimates.blind.polish import polished
from torchfej.estimates.blind.search import SWEEPING, Found, search
from torchfej.estimates.observation import Observation
from torchfej.estimates.reading import Reading
from torchfej.estimates.sensor import Light, Stated
from torchfej.operators.kernel_support import magnified, placed_like, tight, unit_sum
from torchfej.operators.tensors import is_true
from torchfej.priors.start import contrast_of

_LEAST_SIDE = 48
# Upper limits on `Judged.doubt`. A picture with sharp parts must meet the stricter one.
_CONVINCING, _PLAUSIBLE = 0.4, 0.62
# Thresholds on `Crispness.share`, the fraction of a picture's edges that are sharp.
_SOME, _MANY, _NEARLY_ALL = 0.2, 0.35, 0.9
# A kernel's error acts like noise of this factor times `Judged.doubt` times the RMS gradient.
_ERROR_OF_DOUBT = 0.6
# A camera's tone curve is only roughly sRGB, which multiplies that error by this factor.
_TONE_CURVE = 3.0
# JPEG's blocking: differences at one place in eight exceed the median place's by this factor.
_BLOCK, _BLOCKINESS = 8, 1.035


class Verdict(enum.Enum):
    BLURRED = enum.auto()
    SHARP = enum.auto()
    UNIDENTIFIED = enum.auto()


@dataclass(frozen=True)
class Identified:
    """Unless the photograph is blurred, the kernel is a single pixel.

    Attributes:
        kernel: ``(1, 1, h, w)``.
        light: The response curve, as stated or as found along with the kernel.
        error: The noise level equivalent to the kernel's error, relative to the image's contrast.
        holds: If some part is sharp: a coarse map that is 0 there and 1 elsewhere.
    """

    verdict: Verdict
    kernel: Tensor
    light: Light
    error: Tensor | None = None
    holds: Tensor | None = None


@torch.no_grad()
def identify(
    seen: Observation,
    stated: Stated,
    guess: Tensor | None,
    is_srgb: Callable[[Tensor], bool],
) -> Identified:
    """For a ``(1, C, H, W)`` image and, perhaps, a ``(1, 1, h, w)`` guess of its kernel.

    ``is_srgb`` tells whether the image looks like sRGB, given a kernel.
    """
    image, point = seen.pixels, seen.pixels.new_ones(1, 1, 1, 1)
    if image.is_meta:
        return Identified(Verdict.BLURRED, point, stated.light)
    if min(image.shape[2:]) < _LEAST_SIDE or not is_true(seen.brightest > seen.darkest):
        return Identified(Verdict.UNIDENTIFIED, point, stated.light)
    light, crispness = _likely_light(seen, stated), Crispness.of(planes_of(seen, None))
    if crispness.share > _NEARLY_ALL:
        return Identified(Verdict.SHARP, point, light)

    guess = None if guess is None else unit_sum(guess.detach().relu())
    planes = planes_of(seen, stated.white if light == "srgb" else None)
    best, spared = Judged.of(search(planes, guess)), None
    if crispness.share > _MANY and best.doubt > _CONVINCING:  # the sharp parts may have misled it
        spared = crispness.regions()
        best = Judged.of(search(without(planes, spared), guess))
        if best.doubt > _CONVINCING or not best.is_motion:  # depth of field is not a fault
            return Identified(Verdict.SHARP, point, light)
    elif best.leaves_blur and best.doubt < _PLAUSIBLE:
        other = Judged.of(search(planes, guess, SWEEPING))
        best = other if other.beats(best) else best
    if best.doubt > _PLAUSIBLE or best.is_incomplete:
        is_sharp = best.is_slight or (best.doubt > _PLAUSIBLE and crispness.share > _SOME)
        return Identified(Verdict.SHARP if is_sharp else Verdict.UNIDENTIFIED, point, light)

    if light == "auto":
        light = "linear"
        # The kernel was fitted to stored values, so sRGB must also win a search on decoded ones.
        if is_srgb(_at_full_size(best.found.kernel, best.found)):
            decoded = planes_of(seen, stated.white)
            other = Judged.of(search(without(decoded, spared), guess))
            if other.doubt < best.doubt:
                light, planes, best = "srgb", decoded, other
    kernel, error, holds = _finished(best, planes, spared)
    if light == "srgb":
        holds, error = holds.minimum(1 - near_highlights(seen, kernel)), _TONE_CURVE * error
    kernel = placed_like(kernel, point if guess is None else guess)
    return Identified(Verdict.BLURRED, kernel, light, error, holds if holds.min() < 0.5 else None)


def _finished(best: Judged, planes: Tensor, spared: Tensor | None) -> tuple[Tensor, ...]:
    """The kernel at full size, its error, and a map of where in the picture it applies."""
    found = best.found
    level, sharp, kernel = found.level, found.sharp, best.disk
    frame = level.frame(level.pixels)
    ((_, estimates),) = Reading.of(Observation.of(frame), found.kernel, Stated()).estimates([False])
    noise = estimates.typical_noise[0]
    if kernel is None:
        kernel, sharp = polished(level, magnified(found.kernel, 1), sharp, noise)
    kernel = _at_full_size(kernel, found)
    holds = where_it_holds(planes, kernel, found.scale, noise)
    if spared is not None:
        blurred = 1 - F.interpolate(spared, holds.shape[2:], mode="bilinear")
        holds = holds.minimum(well_inside(blurred, kernel))
    slope = level.frame(squared(gradient(sharp))).mean().sqrt()
    contrast = contrast_of(frame, *frame.flatten(1).aminmax(dim=1))
    error = _ERROR_OF_DOUBT * best.doubt * slope / contrast
    return kernel, error, (2 * holds - 1).relu()  # in doubt, a part counts as sharp


def _likely_light(seen: Observation, stated: Stated) -> Light:
    """The response curve, as far as it shows without a kernel. A JPEG is taken to be sRGB."""
    if stated.light != "auto":
        return stated.light
    if stated.is_of_a_detector or not is_true(seen.may_be_srgb(stated.white)):
        return "linear"
    return "srgb" if _was_a_jpeg(seen) else "auto"


def _was_a_jpeg(seen: Observation) -> bool:
    """Whether the image shows JPEG's blocking: steps on a grid of eight pixels."""
    ratios = []
    for window in seen.samples():
        grey = window.pixels[0].mean(0)
        for plane in (grey, grey.T):
            steps = plane.diff(3, dim=1).abs().sqrt().nanmean(0)
            by_place = steps[: len(steps) // _BLOCK * _BLOCK].view(-1, _BLOCK).mean(0)
            ratios.append(by_place.max() / by_place.median())
    return bool(torch.stack(ratios).view(-1, 2).nanmean(0).min() > _BLOCKINESS)


def _at_full_size(kernel: Tensor, found: Found) -> Tensor:
    return tight(kernel if found.scale == 1 else magnified(kernel, 1 / found.scale))
