"""The candidates for one picture. Costly ones are made only while the cheap ones leave doubt."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor
from torch.nn import functional as F

from torchfej.core.fourier import autocorrelations
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.ink import of_a_page
from torchfej.estimates.blind.judge import Judge, is_slight
from torchfej.estimates.blind.level import gradient
from torchfej.estimates.blind.octaves import Octave
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.points import shared_shape
from torchfej.estimates.blind.search import (
    FAINTLY_PRINTED,
    PRECISE,
    PRINTED,
    SWEEPING,
    Strategy,
    search,
)
from torchfej.estimates.blind.shapes import disk_radii, streak_like
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.estimates.blind.widths import Widths
from torchfej.operators import kernel_support
from torchfej.operators.kernel_support import in_window, is_round, offsets, reach_of, unit_sum
from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel

Proposer = Callable[[Judge, Tensor | None], Iterator[Candidate]]
"""From the judge's view of a picture, and the user's guess of its kernel if there is one."""


def from_points(picture: Picture, is_photograph: bool) -> Candidate | None:
    """Points of light that agree need no other witness.

    Round ones that are blown may be the lamps' own shapes, and are left to the proposers.
    """
    planes = picture.planes
    scale = min(1, 1000 / math.sqrt(planes.shape[2:].numel())) if is_photograph else 1
    if scale < 1:
        planes = F.interpolate(planes, scale_factor=scale, mode="bilinear", antialias=True)
    shared = shared_shape(planes, scale * picture.noise, may_vary=not is_photograph)
    if shared is None or is_slight(shared.kernel):
        return None
    kernel = kernel_support.at_full_size(shared.kernel, scale)
    if is_photograph and not is_round(unit_sum(kernel.square())):  # its wings are noisy
        is_clear = shared.error < THRESHOLDS.lamps and shared.sources > 4
        return Candidate(Kind.LAMPS, kernel, (shared.sources,)) if is_clear else None
    if scale < 1 or shared.is_blown or shared.error > (2 - is_photograph) * THRESHOLDS.stars:
        return None
    if shared.grid is None:
        return Candidate(Kind.STARS, kernel, (shared.sources, kernel_support.half_width(kernel)))
    widths = [kernel_support.half_width(each[None, None]) for each in shared.grid.flatten(0, 1)]
    return Candidate(Kind.FIELD, kernel, (shared.sources, min(widths), max(widths)), shared.grid)


def proposers_for(judge: Judge, guess: Tensor | None) -> list[Proposer]:
    """Cheapest first."""
    precise, sweeping, printed, faintly_printed = (
        partial(_searched, each) for each in (PRECISE, SWEEPING, PRINTED, FAINTLY_PRINTED)
    )
    if guess is not None:  # only a round one means a lens
        return [*([_lenses, _disks] if is_round(guess) else []), precise, sweeping]
    if _is_a_pattern(judge.octaves[min(1, len(judge.octaves) - 1)]):
        return [] if judge.is_page else [_lenses]  # lines of text are no soft stripes
    if judge.is_page:
        is_large = min(judge.picture.planes.shape[2:]) > 450  # so may its print and its blur be
        return [_lenses, _disks, printed, precise, sweeping if is_large else faintly_printed]
    return [_lenses, _disks, precise, sweeping]


def _lenses(judge: Judge, guess: Tensor | None) -> Iterator[Candidate]:
    """Their widths are those of the sharpest parts, so softer parts hold back their evidence."""
    widths, like, bonus = Widths.of(judge.picture), judge.picture.planes, THRESHOLDS.accepted / 3
    (variance, loss), (values, radial_loss) = widths.uniform(), widths.radial()
    centre, along, across = values.relu().tolist()
    if radial_loss < THRESHOLDS.radial * loss and min(along, across) > 3 * THRESHOLDS.soft_lens:
        typical = gaussian_kernel(math.sqrt(centre + (along + across) / 6)).to(like)[None, None]
        figures = math.sqrt(centre), math.sqrt(centre + max(along, across))
        yield Candidate(Kind.LENS, typical, figures, widths.lens(values), price=-2 * bonus)
    elif variance > THRESHOLDS.soft_lens:
        # Pure edges, as in a pattern, look wider than they are.
        for sigma in (math.sqrt(variance), math.sqrt(variance / 2)):
            kernel = gaussian_kernel(sigma).to(like)[None, None]
            yield Candidate(Kind.SOFT, kernel, (sigma,), price=-bonus)


def _disks(judge: Judge, guess: Tensor | None) -> Iterator[Candidate]:
    for radius in disk_radii(judge.octaves):
        yield disk(radius, judge.picture.planes)


def disk(radius: float, like: Tensor) -> Candidate:
    return Candidate(Kind.DEFOCUS, disk_kernel(radius).to(like)[None, None], (radius,))


def _searched(strategy: Strategy, judge: Judge, guess: Tensor | None) -> Iterator[Candidate]:
    """A free kernel, and the straight streak that is most like it."""
    if strategy is SWEEPING and judge.unblurred[-1] < THRESHOLDS.unexplained:
        return
    found = search(judge.picture, guess, strategy)
    free = Candidate.of(of_a_page(found) if strategy.is_page else found)
    # One that has outgrown the search's range has copied the scene.
    is_overgrown = guess is None and 7 * reach_of(free.kernel) > min(judge.picture.planes.shape[2:])
    price = THRESHOLDS.smoothing * (strategy is SWEEPING) + 4 * THRESHOLDS.accepted * is_overgrown
    yield free._replace(price=free.price + price)
    if strategy is PRECISE and not is_overgrown:
        length, angle = streak_like(free.kernel, judge.octaves)
        kernel = motion_kernel(length, angle).to(free.kernel)[None, None]
        yield Candidate(Kind.STREAK, kernel, (length, angle), price=-0.1)


def _is_a_pattern(octave: Octave) -> bool:
    """Whether it repeats far away. Its spectrum is then a comb, which any other kind can copy."""
    level = octave.level
    slopes = level.frame(gradient(level.pixels) * level.is_seen)[..., :-1, :-1]
    side = min(slopes.shape[2:])
    lags = in_window(autocorrelations(slopes, 2).sum(1, keepdim=True), [side // 2] * 2)
    far = offsets(side // 2, lags).abs()
    is_far = far[:, None].maximum(far) > side / 8
    return bool(lags[..., is_far].max() > THRESHOLDS.pattern * lags.max())
