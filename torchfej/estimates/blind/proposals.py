"""The candidates for one photograph. Costly ones are made only if the cheap ones leave doubt."""

import math
from collections.abc import Iterator

from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import autocorrelations
from torchfej.core.morphology import dilate, erode
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.ink import of_a_page
from torchfej.estimates.blind.judge import Judge, Judged, is_slight
from torchfej.estimates.blind.level import gradient
from torchfej.estimates.blind.octaves import Octave
from torchfej.estimates.blind.points import shared_shape
from torchfej.estimates.blind.search import FAINTLY_PRINTED, PRINTED, SWEEPING, Found, search
from torchfej.estimates.blind.shapes import disk_radii, least_ringing, streak_like
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.estimates.blind.widths import Widths
from torchfej.operators.kernel_support import (
    at_full_size,
    half_width,
    in_window,
    likeness,
    magnified,
    offsets,
)
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel

# Evidence that no soft scene could give. With this much, a disk needs no search to confirm it.
_CONCLUSIVE = 0.55
_REMAINDER = 0.2  # of softness, with which a soft lens may be the core of a long shake
_LEAST_VARIANCE = 0.55  # of a soft lens. Sharp photographs reach half of it
# A lens that varies must cut the widths' loss to this share, and add this variance in the corners.
_CLEARLY_RADIAL, _LEAST_GROWTH = 0.93, 1.5
# Stars or lamps show the kernel if they agree this well, and differ this much in brightness. In
# measured data, which has no glints, stars need agree only half as well.
_STARS_AGREE, _LAMPS_AGREE, _LEAST_RANGE = 0.13, 0.35, 5.0
_ROUND = 0.95  # the likeness of a round kernel to itself turned a quarter
_LAMP_SIDE, _LARGE_PAGE = 1000, 450
_REPEATS = 0.6  # the correlation of a pattern's gradient with itself
# Which coarse level is asked, the share of its misfit that a kernel may leave, and their likeness.
_LEVELS_BACK, _UNEXPLAINED, _AGREES = 4, 0.5, 0.82
_EVEN_PAPER, _FEW_BLOTS = 0.8, 0.12  # each relative to the ink


def from_points(planes: Tensor, is_photograph: bool) -> Candidate | None:
    """Points of light that agree need no other witness.

    In a photograph, round ones may be the lamps' own shapes, and are left to the other candidates.
    """
    scale = min(1, _LAMP_SIDE / math.sqrt(planes.shape[2:].numel())) if is_photograph else 1
    if scale < 1:
        planes = F.interpolate(planes, scale_factor=scale, mode="bilinear", antialias=True)
    shared = shared_shape(planes, may_vary=not is_photograph)
    if shared is None or shared.range < _LEAST_RANGE or is_slight(shared.kernel):
        return None
    kernel = at_full_size(shared.kernel, scale)
    if is_photograph and not is_round(kernel):
        is_clear = shared.error < _LAMPS_AGREE
        return Candidate(Kind.LAMPS, kernel, (shared.sources,)) if is_clear else None
    if scale < 1 or shared.error > (1 if is_photograph else 2) * _STARS_AGREE:
        return None
    if shared.grid is None:
        return Candidate(Kind.STARS, kernel, (shared.sources, half_width(kernel)))
    widths = [half_width(each[None, None]) for each in shared.grid.flatten(0, 1)]
    return Candidate(Kind.FIELD, kernel, (shared.sources, min(widths), max(widths)), shared.grid)


def is_round(kernel: Tensor, least: float = _ROUND) -> bool:
    return likeness(kernel, kernel.rot90(1, (2, 3))) > least


def of_a_lens(planes: Tensor, is_srgb: bool) -> Iterator[Candidate]:
    widths = Widths.of(planes, is_srgb)
    (variance, loss), (values, radial_loss) = widths.uniform(), widths.radial()
    centre, along, across = values.tolist()
    if radial_loss < _CLEARLY_RADIAL * loss and min(along, across) > _LEAST_GROWTH:
        typical = _batched(
            gaussian_kernel(math.sqrt(max(centre, 0) + (along + across) / 6)), planes
        )
        figures = math.sqrt(max(centre, 0)), math.sqrt(max(centre, 0) + max(along, across))
        yield Candidate(Kind.LENS, typical, figures, widths.lens(values))
    elif variance > _LEAST_VARIANCE:
        # Pure edges, as in a pattern, look wider than they are.
        for sigma in (math.sqrt(variance), math.sqrt(variance / 2)):
            yield Candidate(Kind.SOFT, _batched(gaussian_kernel(sigma), planes), (sigma,))


def judged(
    planes: Tensor, judge: Judge, known: list[Candidate], given: Candidate | None, is_page: bool
) -> Judged | None:
    """The best of those known, the disks, a guess, and what searches find from there."""
    if given is None and _is_a_pattern(judge.octaves[min(1, len(judge.octaves) - 1)]):
        return None if is_page else judge.best(known)  # lines of text are no soft stripes
    disks = [_disk(radius, planes) for radius in disk_radii(judge.octaves)]
    if given is not None and not is_round(given.kernel):  # then no lens was meant
        known = disks = []
    candidates, guess = [*known, *disks, *filter(None, [given])], given.kernel if given else None
    best = judge.best(candidates)
    if best and best.is_accepted and best.candidate.kind is Kind.DEFOCUS:
        disk, radius = best.candidate, least_ringing(best.candidate.figures[0], judge.octaves)
        if radius != disk.figures[0]:  # the judge would weigh a new one all over again
            disk = _disk(radius, planes)
        if judge.beyond_softness(best.candidate) > _CONCLUSIVE:
            return best._replace(candidate=disk)
        candidates = [*known, disk, *filter(None, [given])]
    if guess is None and is_page:
        is_large = min(planes.shape[2:]) > _LARGE_PAGE  # its print and its blur may be large too
        for strategies in [[PRINTED, SWEEPING]] if is_large else [[PRINTED], [FAINTLY_PRINTED]]:
            candidates += [_free(of_a_page(search(planes, None, each))) for each in strategies]
            best = judge.best(candidates)
            if best and best.is_accepted and best.candidate.kind.is_motion:
                return best
    searched = _free(search(planes, guess))
    candidates += [searched, _streak(searched.kernel, judge)]
    best = judge.best(candidates)
    if best is None or not best.is_accepted:
        return best
    remainder = judge.coarse_remainder(best.candidate)
    is_in_doubt = best.candidate.kind is Kind.SHAKE or (
        best.candidate.kind is Kind.SOFT and remainder > _REMAINDER
    )
    if not (is_in_doubt and _leaves_blur(searched)[0]):
        return best
    swept = _free(search(planes, guess, SWEEPING))
    if best.candidate.found or judge.coarse_remainder(swept) < remainder - 2 * _REMAINDER:
        best = judge.best([*candidates, swept]) or best
    return best._replace(is_accepted=best.is_accepted and not all(_leaves_blur(best.candidate)))


def _disk(radius: float, like: Tensor) -> Candidate:
    return Candidate(Kind.DEFOCUS, _batched(disk_kernel(radius), like), (radius,))


def _free(found: Found) -> Candidate:
    return Candidate(Kind.SHAKE, at_full_size(found.kernel, found.scale), found=found)


def _streak(kernel: Tensor, judge: Judge) -> Candidate:
    length, angle = streak_like(kernel, judge.octaves)
    return Candidate(Kind.STREAK, _batched(motion_kernel(length, angle), kernel), (length, angle))


def _leaves_blur(candidate: Candidate) -> tuple[bool, bool]:
    """Whether a searched kernel fails to explain a coarse level; and whether another did.

    A long, faint path shows there, of which the finer levels may keep only the brightest part.
    """
    found = candidate.found
    if found is None or found.is_page or len(found.coarser) < _LEVELS_BACK:
        return False, False
    coarse = found.coarser[-_LEVELS_BACK]
    small = magnified(found.kernel, coarse.scale / found.scale)
    spectrum = PowerSpectrum(coarse.level, min(32, min(coarse.level.sides) // 3))
    none, own, rival = map(spectrum.misfit, (small.new_ones(1, 1, 1, 1), small, coarse.kernel))
    is_another = likeness(small, coarse.kernel) < _AGREES and bool(rival < _UNEXPLAINED * own)
    return bool(own > _UNEXPLAINED * none), is_another


def _is_a_pattern(octave: Octave) -> bool:
    """Whether it repeats far away. Its spectrum is then a comb, which any other kind can copy."""
    level = octave.level
    slopes = level.frame(gradient(level.pixels) * level.is_seen)[..., :-1, :-1]
    side = min(slopes.shape[2:])
    lags = in_window(autocorrelations(slopes, 2).sum(1, keepdim=True), [side // 2] * 2)
    far = offsets(side // 2, lags).abs()
    return bool(lags[..., far[:, None].maximum(far) > side / 8].max() > _REPEATS * lags.max())


def is_a_page(planes: Tensor) -> bool:
    """Whether it is thin, dark strokes on a ground that is bright all over."""
    small = F.avg_pool2d(planes[:, :1], max(2, min(planes.shape[2:]) // 200))
    side = min(small.shape[2:])
    paper = dilate(small, side // 7 | 1)
    ink = paper - small
    blots = erode(ink, side // 10 | 1)
    return bool((paper.std() < _EVEN_PAPER * ink.std()) & (blots.norm() < _FEW_BLOTS * ink.norm()))


def _batched(kernel: Tensor, like: Tensor) -> Tensor:
    return kernel.to(like)[None, None]
