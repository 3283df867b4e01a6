"""The verdict on one photograph: sharp, blurred by a blur that was identified, or neither."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import is_true
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.crispness import is_two_toned, steepness
from torchfej.estimates.blind.extent import near_highlights, where_it_holds
from torchfej.estimates.blind.judge import Judge
from torchfej.estimates.blind.level import Level, gradient, squared
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.points import from_points
from torchfej.estimates.blind.polish import polished
from torchfej.estimates.blind.proposals import proposers_for
from torchfej.estimates.blind.shapes import least_ringing
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.estimates.observation import Observation
from torchfej.estimates.sensor import Light, Stated
from torchfej.operators.kernel_support import placed_like, unit_sum
from torchfej.priors.start import contrast_of

_LEAST_SIDE = 48
# A kernel's error acts like noise of a factor times the RMS gradient. The factor is this share of
# the spectrum's misfit that the kernel leaves, which is less for a lens.
_ERROR_OF_A_SEARCH, _ERROR_OF_A_SHAPE = 0.3, 0.04
# For lamps it is a share of the contrast: this much, or this times their mean streak's variance.
_ERROR_OF_LAMPS, _OF_THEIR_VARIANCE = 0.01, 8.0
# A camera's tone curve is only roughly sRGB, which multiplies that error by this factor.
_TONE_CURVE = 6.0
_NIGHT = 0.05  # the median light of a picture whose blown parts are lamps, far above white


class Verdict(enum.Enum):
    SHARP = enum.auto()
    IDENTIFIED = enum.auto()
    UNIDENTIFIED = enum.auto()


class Identification(NamedTuple):
    """What is to be done with a photograph."""

    verdict: Verdict
    light: Light  # as stated, or as found
    blur: Candidate | None = None  # the best one, if the picture is not sharp
    error: Tensor | None = None  # the kernel's, as a level of noise over the image's contrast
    holds: Tensor | None = None  # if some part is to be kept, a coarse map that is 0 there
    has_halos: bool = False  # that can be seen at a glance


@torch.no_grad()
def identify(
    seen: Observation, stated: Stated, guess: Tensor | None, is_srgb: Callable[[Tensor], bool]
) -> Identification:
    """For a ``(1, C, H, W)`` image and, perhaps, a ``(1, 1, h, w)`` guess of its kernel.

    If the stated light is ``"auto"``, ``is_srgb`` tells from a kernel whether the image is sRGB.
    """
    point = seen.pixels.new_ones(1, 1, 1, 1)
    if point.is_meta:
        return Identification(Verdict.IDENTIFIED, stated.light, Candidate(Kind.SHAKE, point))
    guess = None if guess is None else unit_sum(guess.detach().relu())
    found = Identification(Verdict.UNIDENTIFIED, stated.light)
    if min(seen.pixels.shape[2:]) >= _LEAST_SIDE and is_true(seen.brightest > seen.darkest):
        found = _identified(seen, stated, guess, is_srgb)
    if guess is not None and found.verdict is not Verdict.IDENTIFIED:
        return Identification(Verdict.IDENTIFIED, found.light, Candidate(Kind.GIVEN, guess))
    if found.blur is None or found.blur.grid is not None:
        return found
    kernel = placed_like(found.blur.kernel, point if guess is None else guess)
    return found._replace(blur=found.blur._replace(kernel=kernel))


def _identified(
    seen: Observation, stated: Stated, guess: Tensor | None, is_srgb: Callable[[Tensor], bool]
) -> Identification:
    light, stored = stated.light, Picture.of(seen)
    picture = Picture.of(seen, stated.white) if light == "srgb" else stored
    sizes, crisp = steepness(stored), THRESHOLDS.crisp
    needed = THRESHOLDS.crisp_print if picture.is_a_page() else crisp
    is_photograph = light == "srgb" or (light == "auto" and seen.pixels.shape[1] == 3)
    # Lamps beside crisp edges show only their own shapes.
    points = None if is_photograph and min(sizes) > crisp else from_points(picture, is_photograph)
    if points is not None:
        if light == "auto" and points.kind is Kind.LAMPS:  # they are in photographs alone
            light, points = "srgb", from_points(Picture.of(seen, stated.white), True) or points
        share = max(_ERROR_OF_LAMPS, _OF_THEIR_VARIANCE * points.figures[1])
        error = picture.planes.new_full((1,), share) if points.kind is Kind.LAMPS else None
        light = "linear" if light == "auto" else light
        return Identification(Verdict.IDENTIFIED, light, points, error)
    # Only now, since stars that are two pixels wide are steep too.
    if guess is None and (min(sizes) > 2 * needed or is_two_toned(stored)):
        return Identification(Verdict.SHARP, light)

    judge = _judged(picture, guess)
    if light == "auto" and judge.best and _is_convincing(judge, sizes, guess):
        light = "linear"  # the curve shows only through a kernel, so that search was its trial
        if is_srgb((trial := judge.likeliest()).kernel):
            decoded = _judged(Picture.of(seen, stated.white), guess)
            # The errors of a free kernel can pass for the curve's, so it needs a second witness.
            if decoded.best and (not trial.found or decoded.best.score > judge.best.score - 0.1):
                light, judge = "srgb", decoded
    if _is_convincing(judge, sizes, guess):
        return _finished(judge, seen, light, is_refined=guess is not None)
    blur = judge.best and judge.best.candidate
    if judge.best and blur and blur.kind.is_motion and judge.best.score > THRESHOLDS.accepted / 1.5:
        rest = _without_sharp_parts(judge.picture, blur)
        if rest and rest.best and rest.best.is_conclusive:
            return _finished(rest, seen, light, False, whole=judge.picture)
    elif min(sizes) > max(needed, crisp * _doubt(judge)):
        return Identification(Verdict.SHARP, light)
    return Identification(Verdict.UNIDENTIFIED, light, blur)


def _doubt(judge: Judge) -> float:
    """How many times crisper than usual the edges must be, given the spectrum.

    A shake that lingers in one place leaves crisp edges, but its path marks the coarsest octave.
    """
    unexplained = float(judge.unblurred[-1]) / THRESHOLDS.natural
    return max(1 + float(judge.softness[0]) / 5, min(unexplained, 2))


def _judged(picture: Picture, guess: Tensor | None) -> Judge:
    judge = Judge(picture)
    for proposer in proposers_for(judge, guess):
        if not (judge.best and judge.best.is_conclusive):
            judge.consider(proposer)
    return judge


def _without_sharp_parts(picture: Picture, blur: Candidate) -> Judge | None:
    """A second look, if they may have hidden a subject's motion."""
    holds, sharp_share = where_it_holds(picture, blur)
    if sharp_share < 2 * THRESHOLDS.sharp_part:
        return None
    planes = picture.planes.clone()
    planes[:, 2:].masked_fill_(F.interpolate(holds, planes.shape[2:]) < 0.5, 1)
    return _judged(picture._replace(planes=planes), None)


def _is_convincing(judge: Judge, sizes: list[float], guess: Tensor | None) -> bool:
    """Whether the best blur beats the guess, or else no blur; and leaves a sharp picture."""
    if (best := judge.best) is None:
        return False
    if guess is not None:
        return best.score > max(judge.scored(Candidate(Kind.GIVEN, guess)).score, 0) + 0.1
    if best.halo > 1.5 * THRESHOLDS.plain_halo and not best.candidate.kind.is_motion:
        return False  # a disk's zeros are rings, so its errors draw rings round every edge
    if best.candidate.kind is Kind.STREAK and not sizes[0]:
        return best.is_conclusive  # with no edges across it, it may be the scene's own stripes
    crispness = math.log(max(min(sizes), 1) / THRESHOLDS.crisp) if sizes[0] else 0.0
    bar = THRESHOLDS.accepted + max(crispness, 0)
    if best.structure > THRESHOLDS.structure:
        beyond_doubt = 0 if judge.is_page else max(0, best.structure - THRESHOLDS.accepted)
        return best.score + beyond_doubt / 2 > bar
    # Mere softness may be the core of a long shake. If it is all, the reduced picture is crisp.
    bar += math.log(THRESHOLDS.crisp / min(max(sizes[-1], 1), THRESHOLDS.crisp))
    if best.candidate.kind in (Kind.SOFT, Kind.LENS):
        is_whole = judge.explained_share(best) > THRESHOLDS.explained
        return is_whole and sizes[-1] > THRESHOLDS.crisp / 2 and best.score > bar
    # The others were not measured in the sharpest parts, so they may be the scene's own.
    if not best.candidate.kind.is_motion and min(sizes) > THRESHOLDS.defocused:
        return False
    bar += THRESHOLDS.accepted + max(crispness, -THRESHOLDS.accepted / 2)
    bar += 4 * max(0, -best.structure)  # a picture that is only partly soft fits better
    return best.score > bar


def _finished(
    judge: Judge, seen: Observation, light: Light, is_refined: bool, whole: Picture | None = None
) -> Identification:
    """With the kernel at its best, its error, and the parts of the picture that it holds for."""
    assert judge.best is not None
    picture, best, blur = whole or judge.picture, judge.best, judge.best.candidate
    if blur.kind is Kind.DEFOCUS:
        blur = least_ringing(blur, judge.octaves)
    elif blur.found is not None and not blur.found.is_polished:
        refitted = Candidate.of(polished(blur.found))
        if judge.scored(refitted).score > best.score / 2:  # a fence can lead the polish astray
            blur = refitted
    holds, sharp_share = where_it_holds(picture, blur)
    has_halos = best.halo > THRESHOLDS.plain_halo
    is_motion = blur.kind.is_motion and best.structure > THRESHOLDS.structure
    if sharp_share > THRESHOLDS.sharp_part and not (is_motion or is_refined):  # depth of field
        return Identification(Verdict.UNIDENTIFIED, light, blur)
    is_rough = blur.kind.is_motion or blur.found is not None
    share = _ERROR_OF_A_SEARCH if is_rough and not judge.is_page else _ERROR_OF_A_SHAPE
    error = share * min(0.6, math.exp(-best.evidence.max())) * _relative_slope(judge, blur)
    if picture.is_srgb and not judge.is_page:
        error = _TONE_CURVE * error
        if has_halos or picture.planes[0, 0, ::4, ::4].median() < _NIGHT:
            holds = holds.minimum(1 - near_highlights(seen, blur.kernel))
    parts = holds if holds.min() < 0.5 else None
    return Identification(Verdict.IDENTIFIED, light, blur, error, parts, has_halos)


def _relative_slope(judge: Judge, blur: Candidate) -> Tensor:
    """The sharp image's RMS gradient over the contrast."""
    level: Level
    level, sharp = judge.octaves[0], 2 * judge.octaves[0].pixels
    if blur.found is not None:
        level, sharp = blur.found.level, blur.found.sharp
    frame = level.frame(level.pixels)
    slope = level.frame(squared(gradient(sharp))).mean().sqrt()
    return slope / contrast_of(frame, *frame.flatten(1).aminmax(dim=1))
