"""Coarse-to-fine kernel search. On a small copy the blur is a few pixels; finer levels add detail.

The blur's size is unknown, and a pyramid level too coarse for it finds only the scene's own
structure. So each small level also tries a fresh kernel, and the guesses whose deblurred images
have the sparsest gradients go on to the next.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional as F

from torchfej.estimates.blind.edges import Guess, improved, sparsity
from torchfej.estimates.blind.level import Level, busiest, gradient
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.operators.kernel_support import in_window, likeness, magnified, reach_of

_LONGEST_BLUR = 150
# In a level's pixels: the longest blur on the coarsest level, and the kernel radius to stop at.
_FIRST_LENGTH, _FINEST_REACH = 10, 40
# A level is small up to this side. There it tries a fresh kernel, and takes more steps.
_SMALL = 250
# Decoded, a photograph's noise grows with the light, and its flattest patches are its darkest.
_OVER_THE_FLATTEST = 1.5


class Strategy(NamedTuple):
    """The settings of a search."""

    prices: tuple[float, float]  # the L0 penalty on the coarsest level, and at full size
    ridge: float  # on the kernel. The higher, the less it concentrates in one peak
    sensitive_windows: tuple[int, ...]  # the side of a fresh sensitive kernel on each coarse level
    weight_of_misfit: float  # the power spectrum's, against sparsity in the ranking
    longest_share: float = 0.2  # of the shorter side. A longer blur leaves too little data
    is_page: bool = False  # whether the picture is dark ink on paper


PRECISE = Strategy((0.8, 0.4), 0.1, (15,), 1.0)
SWEEPING = Strategy((1.6, 1.5), 1.5, (15, 19), 0.3)
"""For a shake that lingers in one place, which `PRECISE` may mistake for the whole kernel."""
PRINTED = Strategy((0.3, 0.15), 0.15, (), 1.0, 0.11, is_page=True)
"""For text. Too small a copy shows only its lines, so one guess takes many steps on a part."""
FAINTLY_PRINTED = Strategy((0.15, 0.08), 0.05, (15,), 1.0, 0.1, is_page=True)
"""For text under a shake with a faint loop, which `PRINTED` drops."""


class Found(NamedTuple):
    """The best guess on the last level, which shows the picture or a part."""

    level: Level
    kernel: Tensor
    sharp: Tensor
    is_page: bool
    is_polished: bool = False


def search(picture: Picture, start: Tensor | None, strategy: Strategy) -> Found:
    """``start`` is a guess at full size."""
    planes, noise, is_srgb = picture
    noise *= _OVER_THE_FLATTEST if is_srgb and not strategy.is_page else 1
    longest = min(_LONGEST_BLUR, strategy.longest_share * min(planes.shape[2:]))
    if start is not None:
        longest = 2 * reach_of(start) + _FIRST_LENGTH / 2
    coarsest = max(0, round(2 * math.log2(longest / _FIRST_LENGTH)))
    guesses, last_scale = [] if start is None else [Guess(start, None, False)], 1.0
    first_price, last_price = strategy.prices
    for number in range(coarsest, -1, -1):
        scale = 2 ** (-number / 2)
        if guesses and guesses[0].sharp is not None:
            # A large level is cropped to a dozen kernel radii, or to what gives enough edges.
            side = max(300 if strategy.is_page else 400, 12 * reach_of(guesses[0].kernel)) / scale
            planes, guesses = _most_telling(planes, guesses, side**2)
        side = scale * math.sqrt(planes.shape[2:].numel())
        guesses = [
            each._replace(kernel=magnified(each.kernel, scale / last_scale, 0.7 * longest * scale))
            for each in (_rivals(guesses) if side < 1.2 * _SMALL else guesses[:1])
        ]
        if coarsest - number < len(strategy.sensitive_windows):
            taps = strategy.sensitive_windows[coarsest - number]
            guesses.append(_fresh(planes, taps, is_sensitive=True))
        if (side < _SMALL and strategy is not PRINTED) or number == coarsest:
            guesses.append(_fresh(planes, 13, is_sensitive=False))
        window = [max(each.kernel.shape[axis] for each in guesses) for axis in (2, 3)]
        level, last_scale = Level(Picture(planes, noise, is_srgb), scale, window), scale
        price = last_price * (first_price / last_price) ** (number / max(coarsest, 1))
        steps = 14 if strategy is PRINTED else 7 if side < _SMALL else 4
        kernels, images = improved(level, guesses, price, strategy.ridge, steps, strategy.is_page)
        guesses = [
            Guess(kernels[row, None], level.frame(images[row, None]), guesses[row].is_sensitive)
            for row in _ranking(level, kernels, strategy)
        ]
        kernel, sharp, _ = guesses[0]
        if reach_of(kernel) > _FINEST_REACH:  # finer levels add little, and cost most
            break
    assert sharp is not None
    return Found(level, kernel, level.canvas(sharp), strategy.is_page)


def _ranking(level: Level, kernels: Tensor, strategy: Strategy) -> list[int]:
    """Their rows, best first."""
    if len(kernels) == 1:
        return [0]
    misfit = PowerSpectrum(level, max(kernels.shape[2:])).misfit(kernels)
    merit = sparsity(level, level.transfer(kernels)) - strategy.weight_of_misfit * misfit
    return merit.argsort(descending=True).tolist()


def _fresh(like: Tensor, side: int, is_sensitive: bool) -> Guess:
    tent = like.new_tensor([0.25, 0.5, 0.25])
    return Guess(in_window(tent.outer(tent)[None, None], (side, side)), None, is_sensitive)


def _rivals(guesses: list[Guess]) -> list[Guess]:
    """The best two distinct guesses, and any sensitive one: a long path scores well only whole."""
    distinct = [
        guess
        for rank, guess in enumerate(guesses)
        if all(likeness(guess.kernel, better.kernel) < 0.8 for better in guesses[:rank])
    ]
    return distinct[:2] + [guess for guess in distinct[2:] if guess.is_sensitive]


def _most_telling(planes: Tensor, guesses: list[Guess], area: float) -> tuple[Tensor, list[Guess]]:
    """Cut to the region with the most unsaturated edges in both directions."""
    share, sharp = area / planes.shape[2:].numel(), guesses[0].sharp
    if share > 0.9 or sharp is None:
        return planes, guesses
    sizes, side = sharp.shape[2:], math.sqrt(share * sharp.numel())
    sides = [round(min(size, side**2 / min(side, *sizes))) for size in sizes]
    is_doubtful = F.max_pool2d(F.interpolate(planes[:, 1:], sizes).amax(1, True), 5, 1, 2)
    small = busiest(gradient(sharp).abs() * (1 - 0.8 * is_doubtful), sides)
    zooms = (full / size for full, size in zip(planes.shape[2:], sizes, strict=True))
    pairs = zip(zooms, small, strict=True)
    large = [slice(round(zoom * part.start), round(zoom * part.stop)) for zoom, part in pairs]
    cut = [g if g.sharp is None else g._replace(sharp=g.sharp[:, :, *small]) for g in guesses]
    return planes[:, :, *large], cut
