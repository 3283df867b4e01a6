"""The blur of one photograph: several kinds propose, and one judge decides."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import is_true
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.crispness import Crispness
from torchfej.estimates.blind.extent import near_highlights, well_inside, where_it_holds
from torchfej.estimates.blind.judge import Judge, Judged, gain_of_varying
from torchfej.estimates.blind.level import (
    Level,
    finest_noise,
    gradient,
    planes_of,
    squared,
    without,
)
from torchfej.estimates.blind.polish import polished
from torchfej.estimates.blind.poses import with_roll
from torchfej.estimates.blind.proposals import from_points, is_a_page, is_round, judged, of_a_lens
from torchfej.estimates.observation import Observation
from torchfej.estimates.reading import Reading
from torchfej.estimates.sensor import Light, Stated
from torchfej.operators.kernel_support import (
    at_full_size,
    magnified,
    placed_like,
    reach_of,
    unit_sum,
)
from torchfej.priors.start import contrast_of

_LEAST_SIDE = 48
_ROUGHLY_ROUND, _SAME_EVERYWHERE = 0.86, 0.75
# Shares of a picture's edges that are crisp: enough to mislead a search, to call the picture sharp
# if no blur is found, and to look for none.
_SOME, _MANY, _NEARLY_ALL = 0.25, 0.3, 0.9
# Evidence that no soft scene could give, with which a picture is not called sharp, and with which
# a motion beside sharp parts is believed.
_SUSPICIOUS, _PLAIN_MOTION = 0.6, 0.8
# The gain in evidence that a grid of kernels needs over one, and that alone decides for sRGB.
_CLEARLY_BETTER, _PLAINLY_SRGB = 0.15, 0.15
# A kernel's error acts like noise of a factor times the RMS gradient. The factor is this share of
# the spectrum's misfit that the kernel leaves, which is less for a kind with few numbers.
_ERROR_OF_A_SEARCH, _ERROR_OF_A_SHAPE = 0.6, 0.08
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
    """What is to be done with a photograph.

    Attributes:
        light: The response curve, as stated or as found along with the kernel.
        blur: If it is blurred.
        error: The noise level equivalent to the kernel's error, relative to the image's contrast.
        holds: If some part is sharp: a coarse map that is 0 there and 1 elsewhere.
        has_halos: Whether the judge saw them, and accepted the blur all the same.
    """

    verdict: Verdict
    light: Light
    blur: Candidate | None = None
    error: Tensor | None = None
    holds: Tensor | None = None
    has_halos: bool = False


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
        return Identified(Verdict.BLURRED, stated.light, Candidate(Kind.SHAKE, point))
    guess = None if guess is None else unit_sum(guess.detach().relu())
    given = None if guess is None else Candidate(Kind.GIVEN, guess)
    if min(image.shape[2:]) < _LEAST_SIDE or not is_true(seen.brightest > seen.darkest):
        return Identified(Verdict.BLURRED if given else Verdict.UNIDENTIFIED, stated.light, given)
    light = _likely_light(seen, stated)
    planes = planes_of(seen, stated.white if light == "srgb" else None)
    is_page = is_a_page(planes)
    if is_page and light == "auto" and _has_smoothed_colour(image):
        # Two tones look alike on either curve, and print hides JPEG's blocks.
        light, planes = "srgb", planes_of(seen, stated.white)
    if points := from_points(
        planes, is_photograph=light == "srgb" or (image.shape[1] == 3 and light != "linear")
    ):
        return _of_points(points, seen, stated, light, guess)
    crispness = Crispness.of(planes_of(seen, None) if light == "srgb" else planes)
    if crispness.share > _NEARLY_ALL and given is None and not is_page:
        return Identified(Verdict.SHARP, light)

    lenses = list(of_a_lens(planes, light == "srgb"))
    judge, spared = Judge(planes, 0 if given else crispness.share), None
    best = judged(planes, judge, lenses, given, is_page)
    suspicion = 0.0 if best is None else judge.beyond_softness(best.candidate)
    if not _is_accepted(best) and crispness.share > _SOME and given is None:
        regions = crispness.regions()  # the sharp parts may have hidden a subject's motion
        if regions.mean() < 0.5:
            spared, rest = regions, without(planes, regions)
            judge = Judge(rest, 1)
            best = _if_plain_motion(judge, judged(rest, judge, [], None, is_page))
    if given is not None and not _is_accepted(best):
        return Identified(Verdict.BLURRED, light, given)
    if best is None or not best.is_accepted:
        is_sharp = crispness.share > _MANY and suspicion < _SUSPICIOUS
        return Identified(Verdict.SHARP if is_sharp else Verdict.UNIDENTIFIED, light)

    # Turns would only copy the scene where a soft lens explains it, or one kernel's zeros show.
    may_have_rolled = spared is None and guess is None and suspicion < _SAME_EVERYWHERE
    may_have_rolled = may_have_rolled and not _is_accepted(judge.best(lenses))
    blur, noise = _polished(best.candidate, without(planes, spared), judge)
    if light == "auto":
        decoded, light = planes_of(seen, stated.white), "linear"
        gain = Judge(without(decoded, spared), 0).evidence(blur) - judge.evidence(blur)
        # Simulations blur stored values, but a lens out of focus on a camera's file does not.
        is_of_a_camera = blur.kind is Kind.DEFOCUS and _has_smoothed_colour(image)
        # `is_srgb` needs a true kernel, and takes the errors of a free one for the curve's.
        least = 0 if blur.found or blur.kind is Kind.SOFT else -_PLAINLY_SRGB
        if is_of_a_camera or gain > _PLAINLY_SRGB or (gain > least and is_srgb(blur.kernel)):
            if blur.kind is Kind.DEFOCUS:  # quick to judge again, and its halos show in light
                return identify(seen, stated._replace(light="srgb"), guess, is_srgb)
            planes, light = decoded, "srgb"
            blur, noise = _polished(blur, without(planes, spared), judge)
            blur = next((each for each in of_a_lens(planes, True) if each.kind is blur.kind), blur)
    if blur.kind is Kind.SHAKE and is_round(blur.kernel, _ROUGHLY_ROUND):
        blur = replace(blur, kind=Kind.ROUND)
    elif blur.found and may_have_rolled and not blur.is_of_a_page:
        rolled = with_roll(planes, blur.kernel)
        if rolled and gain_of_varying(planes, blur.kernel, rolled.grid) > _CLEARLY_BETTER:
            blur = replace(blur, kind=Kind.ROLL, figures=(rolled.degrees,), grid=rolled.grid)
    error = _error(blur, best, judge)
    holds = _holds(blur, planes, noise, spared)
    if light == "srgb" and not is_page:
        holds, error = holds.minimum(1 - near_highlights(seen, blur.kernel)), _TONE_CURVE * error
    blur = replace(blur, kernel=placed_like(blur.kernel, point if guess is None else guess))
    parts = holds if holds.min() < 0.5 else None
    return Identified(Verdict.BLURRED, light, blur, error, parts, judge.has_halos(best.candidate))


def _is_accepted(best: Judged | None) -> bool:
    return best is not None and best.is_accepted


def _if_plain_motion(judge: Judge, best: Judged | None) -> Judged | None:
    """Beside sharp parts, any other blur is depth of field."""
    if best is None or not (best.is_accepted and best.candidate.kind.is_motion):
        return None
    return best if judge.beyond_softness(best.candidate) > _PLAIN_MOTION else None


def _of_points(
    points: Candidate, seen: Observation, stated: Stated, light: Light, guess: Tensor | None
) -> Identified:
    """Lamps are in photographs, and stars in data that is measured."""
    if light == "auto":
        light = "srgb" if points.kind is Kind.LAMPS and seen.pixels.shape[1] == 3 else "linear"
        if light == "srgb":
            points = from_points(planes_of(seen, stated.white), True) or points
    if guess is not None:
        points = replace(points, kernel=placed_like(points.kernel, guess))
    return Identified(Verdict.BLURRED, light, points)


def _polished(blur: Candidate, planes: Tensor, judge: Judge) -> tuple[Candidate, Tensor]:
    """The candidate, refitted if it is a free kernel; and the noise of the planes."""
    found, level, kernel = blur.found, judge.octaves[0].level, blur.kernel
    if found is not None:
        kernel = magnified(found.kernel, 1)
        level = Level.of(planes[:, :, *found.region], found.scale, kernel.shape[2:])
    frame = Observation.of(level.frame(level.pixels))
    ((_, estimates),) = Reading.of(frame, kernel, Stated()).estimates([False])
    noise = estimates.typical_noise[0]
    if found is None or found.is_polished:
        return blur, noise
    kernel, sharp = polished(level, kernel, level.canvas(found.level.frame(found.sharp)), noise)
    found = found._replace(level=level, kernel=kernel, sharp=sharp)
    return replace(blur, kernel=at_full_size(kernel, found.scale), found=found), noise


def _error(blur: Candidate, best: Judged, judge: Judge) -> Tensor:
    level, sharp = judge.octaves[0].level, 2 * judge.octaves[0].level.pixels
    if blur.found is not None:
        level, sharp = blur.found.level, blur.found.sharp
    frame = level.frame(level.pixels)
    slope = level.frame(squared(gradient(sharp))).mean().sqrt()
    contrast = contrast_of(frame, *frame.flatten(1).aminmax(dim=1))
    share = _ERROR_OF_A_SEARCH if blur.found and not blur.is_of_a_page else _ERROR_OF_A_SHAPE
    return share * min(0.6, judge.doubt(best.candidate)) * slope / contrast


def _holds(blur: Candidate, planes: Tensor, noise: Tensor, spared: Tensor | None) -> Tensor:
    """A map of where in the picture the kernel applies."""
    if blur.grid is not None or blur.kind is Kind.SOFT or blur.is_of_a_page:
        return planes.new_ones(1, 1, 1, 1)
    scale = blur.found.scale if blur.found else min(1, 20 / max(1, reach_of(blur.kernel)))
    holds = where_it_holds(planes, blur.kernel, scale, noise)
    if spared is not None:
        blurred = 1 - F.interpolate(spared, holds.shape[2:], mode="bilinear")
        holds = holds.minimum(well_inside(blurred, blur.kernel))
    return (2 * holds - 1).relu()  # in doubt, a part counts as sharp


def _likely_light(seen: Observation, stated: Stated) -> Light:
    """The response curve, as far as it shows without a kernel. A JPEG is taken to be sRGB."""
    if stated.light != "auto":
        return stated.light
    if stated.is_of_a_detector or not is_true(seen.may_be_srgb(stated.white)):
        return "linear"
    return "srgb" if _was_a_jpeg(seen) else "auto"


def _has_smoothed_colour(image: Tensor) -> bool:
    """Whether the channels share their finest noise, as they do in a camera's files."""
    if image.shape[1] != 3:
        return False
    red, green, blue = image.nan_to_num(0, 0, 0).split(1, 1)
    return bool(finest_noise(red - blue) < finest_noise(green))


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
