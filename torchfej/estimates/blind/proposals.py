"""The candidates for one picture. Costly ones are made only while the cheap ones leave doubt."""

from collections.abc import Iterator

from torch import Tensor

from torchfej.core.fourier import autocorrelations
from torchfej.estimates.blind import search
from torchfej.estimates.blind.candidate import Candidate
from torchfej.estimates.blind.ink import of_a_page
from torchfej.estimates.blind.judge import Judge
from torchfej.estimates.blind.level import Level, gradient
from torchfej.estimates.blind.search import FAINTLY_PRINTED, PRECISE, PRINTED, SWEEPING, Strategy
from torchfej.estimates.blind.shapes import disks, streak_like
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.estimates.blind.widths import lenses
from torchfej.operators.kernel_support import in_window, is_round, offsets, reach_of


def proposers_for(judge: Judge, guess: Tensor | None) -> list[Iterator[Candidate]]:
    """Cheapest first. None does any work until it is asked. ``guess`` is the user's kernel."""
    shapes, strategies = [lenses(judge.picture), disks(judge.octaves)], [PRECISE, SWEEPING]
    if guess is not None:  # only a round one means a lens
        shapes = shapes if is_round(guess) else []
    elif _is_a_pattern(judge.octaves[min(1, len(judge.octaves) - 1)]):
        return [] if judge.is_page else shapes[:1]  # lines of text are no soft stripes
    elif judge.is_page:
        is_large = min(judge.picture.planes.shape[2:]) > 450  # so may its print and its blur be
        strategies = [PRINTED, PRECISE, SWEEPING if is_large else FAINTLY_PRINTED]
    return shapes + [_searched(each, judge, guess) for each in strategies]


def _searched(strategy: Strategy, judge: Judge, guess: Tensor | None) -> Iterator[Candidate]:
    """A free kernel, and the straight streak that is most like it."""
    if strategy is SWEEPING and judge.unblurred[-1] < THRESHOLDS.unexplained:
        return
    found = search.search(judge.picture, guess, strategy)
    free = Candidate.of(of_a_page(found) if strategy.is_page else found)
    # One that has outgrown the search's range has copied the scene.
    is_overgrown = guess is None and 7 * reach_of(free.kernel) > min(judge.picture.planes.shape[2:])
    price = THRESHOLDS.smoothing * (strategy is SWEEPING) + 4 * THRESHOLDS.accepted * is_overgrown
    yield free._replace(price=free.price + price)
    if strategy is PRECISE and not is_overgrown:
        yield streak_like(free.kernel, judge.octaves)


def _is_a_pattern(level: Level) -> bool:
    """Whether it repeats far away. Its spectrum is then a comb, which any other kind can copy."""
    slopes = level.frame(gradient(level.pixels) * level.is_seen)[..., :-1, :-1]
    side = min(slopes.shape[2:])
    lags = in_window(autocorrelations(slopes, 2).sum(1, keepdim=True), [side // 2] * 2)
    far = offsets(side // 2, lags).abs()
    is_far = far[:, None].maximum(far) > side / 8
    return bool(lags[..., is_far].max() > THRESHOLDS.pattern * lags.max())
