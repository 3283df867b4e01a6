"""Coarse-to-fine kernel search. On a small copy the blur is a few pixels; finer levels add detail.

The blur's size is unknown, and a pyramid level too coarse for it finds only the scene's own
structure. So each small level also tries a fresh kernel, and the guesses whose deblurred images
have the sparsest gradients go on to the next.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn import functional as F

from torchfej.core.fourier import power, transfer_function
from torchfej.estimates.blind.edges import Guesses, improved, with_noise
from torchfej.estimates.blind.level import Level, finest_noise, gradient, squared
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.operators.kernel_support import (
    IMAGE,
    in_window,
    likeness,
    magnified,
    reach_of,
    unit_sum,
)

LONGEST_BLUR = 150
# In a level's pixels: the longest blur on the coarsest level, and the kernel radius to stop at.
_FIRST_LENGTH, _FINEST_REACH = 10, 40
# A large level is cropped to its region with most edges: this many pixels or kernel radii wide.
_REGION, _REACHES_OF_A_REGION = 400, 12
# Up to these sizes in pixels, a level tries a fresh kernel, keeps runners-up, and takes more steps.
_RESTARTS_UP_TO, _RIVALS_UP_TO, _MORE_STEPS_UP_TO = 260, 300, 245
_PAGE_REGION, _PAGE_STEPS = 300, 14
_RIVALS, _ALIKE = 2, 0.8
# Above this noise level, relative to the RMS gradient, no guess uses the sensitive thresholds.
_NOISY = 0.08
# In `sparsity`: the weight of the squared gradient in the Wiener filter, what noise adds to it,
# and the fraction of the mean under which a squared gradient counts as flat.
_DAMPING, _DAMPING_OF_NOISE, _FLAT = 0.05, 5.0, 0.03


class Strategy(NamedTuple):
    """The settings of a search.

    Attributes:
        prices: The L0 penalty per nonzero gradient, on the coarsest level and at full size.
        ridge: The L2 penalty on the kernel. The higher, the less it concentrates in one peak.
        sensitive_windows: For each of the coarsest levels, the side of a fresh kernel that is
            fitted with the sensitive thresholds, which admit fainter taps.
        weight_of_misfit: The weight of the power spectrum's misfit against sparsity in the ranking.
        longest_share: The longest blur, over the shorter side. More leaves too little data.
        is_page: Whether the picture is dark ink on paper.
    """

    prices: tuple[float, float]
    ridge: float
    sensitive_windows: tuple[int, ...]
    weight_of_misfit: float
    longest_share: float = 0.2
    is_page: bool = False


PRECISE = Strategy((0.8, 0.4), 0.1, (15,), 1.0)
SWEEPING = Strategy((1.6, 1.5), 1.5, (15, 19), 0.3)
"""For a shake that lingers in one place, which `PRECISE` may mistake for the whole kernel."""
PRINTED = Strategy((0.3, 0.15), 0.15, (), 1.0, 0.11, is_page=True)
"""For text. Too small a copy shows only its lines, so one guess takes many steps on a part."""
FAINTLY_PRINTED = Strategy((0.15, 0.08), 0.05, (15,), 1.0, 0.1, is_page=True)
"""For text under a shake with a faint loop, which `PRINTED` drops."""


class Guess(NamedTuple):
    """A ``(1, 1, h, w)`` kernel and, once there is one, the sharp frame that goes with it."""

    kernel: Tensor
    sharp: Tensor | None
    is_sensitive: bool


class Found(NamedTuple):
    """The best guess on a level, and on the coarser ones before it. The level shows ``region``."""

    scale: float
    level: Level
    kernel: Tensor
    sharp: Tensor
    coarser: "tuple[Found, ...]"
    region: list[slice]
    is_page: bool
    is_polished: bool = False


def search(planes: Tensor, start: Tensor | None, strategy: Strategy = PRECISE) -> Found:
    """``planes`` are as for `Level.of`. ``start`` is a guess at full size."""
    longest = min(LONGEST_BLUR, strategy.longest_share * min(planes.shape[2:]))
    if start is not None:
        longest = 2 * reach_of(start) + _FIRST_LENGTH / 2
    coarsest = max(0, round(2 * math.log2(longest / _FIRST_LENGTH)))
    noise = float(finest_noise(planes[:, :1]))
    guesses, last_scale = [] if start is None else [Guess(start, None, False)], 1.0
    first_price, last_price = strategy.prices
    found: list[Found] = []
    corner = 0, 0
    for number in range(coarsest, -1, -1):
        scale = 2 ** (-number / 2)
        if guesses and guesses[0].sharp is not None:
            least = _PAGE_REGION if strategy.is_page else _REGION
            side = max(least, _REACHES_OF_A_REGION * reach_of(guesses[0].kernel)) / scale
            planes, guesses, cut = _most_telling(planes, guesses, side**2)
            corner = corner[0] + cut[0], corner[1] + cut[1]
        side = scale * math.sqrt(planes.shape[2:].numel())
        guesses = [
            each._replace(kernel=magnified(each.kernel, scale / last_scale, 0.7 * longest * scale))
            for each in (_rivals(guesses) if side < _RIVALS_UP_TO else guesses[:1])
        ]
        if coarsest - number < len(strategy.sensitive_windows):
            guesses.append(
                _fresh(planes, strategy.sensitive_windows[coarsest - number], is_sensitive=True)
            )
        if (side < _RESTARTS_UP_TO and strategy is not PRINTED) or number == coarsest:
            guesses.append(_fresh(planes, 13, is_sensitive=False))
        window = [max(each.kernel.shape[axis] for each in guesses) for axis in (2, 3)]
        level, last_scale = Level.of(planes, scale, window), scale
        price = last_price * (first_price / last_price) ** (number / max(coarsest, 1))
        own_noise = level.relative_noise(noise, scale)
        steps = _PAGE_STEPS if strategy is PRINTED else 7 if side < _MORE_STEPS_UP_TO else 4
        guesses = _ranked(level, guesses, window, price, own_noise, steps, strategy)
        kernel, sharp, _ = guesses[0]
        assert sharp is not None
        region = [slice(at, at + n) for at, n in zip(corner, planes.shape[2:], strict=True)]
        sharp = level.canvas(sharp)
        found.append(Found(scale, level, kernel, sharp, tuple(found), region, strategy.is_page))
        if reach_of(kernel) > _FINEST_REACH:  # finer levels add little, and cost most
            break
    return found[-1]


def _ranked(
    level: Level,
    guesses: list[Guess],
    window: list[int],
    price: float,
    noise: float,
    steps: int,
    strategy: Strategy,
) -> list[Guess]:
    """The guesses after ``steps`` iterations on this level, best first."""
    is_sensitive = [each.is_sensitive and noise < _NOISY for each in guesses]
    batch = Guesses(
        torch.cat([in_window(each.kernel, window) for each in guesses]),
        torch.cat([in_window(torch.ones_like(each.kernel), window) for each in guesses]),
        torch.cat([level.pixels if g.sharp is None else level.canvas(g.sharp) for g in guesses]),
        torch.tensor(is_sensitive, device=level.pixels.device).view(-1, 1, 1, 1),
    )
    price = with_noise(price, noise, strategy.is_page)
    batch = improved(level, batch, price, strategy.ridge, steps, strategy.is_page)
    order = [0]
    if len(guesses) > 1:
        reach = min(max(32, *window), min(level.sides) // 3)
        misfit = PowerSpectrum(level, reach).misfit(batch.kernels)
        merit = sparsity(level, batch.kernels, noise) - strategy.weight_of_misfit * misfit
        order = merit.argsort(descending=True).tolist()
    return [
        Guess(
            batch.kernels[None, row], level.frame(batch.sharp[None, row]), guesses[row].is_sensitive
        )
        for row in order
    ]


def sparsity(level: Level, kernels: Tensor, noise: float) -> Tensor:
    """``(n,)``: the log of the arithmetic over the geometric mean of the squared gradient.

    Blur evens out a photograph's gradients, and so does the ringing from a wrong kernel.
    ``noise`` is relative to the RMS gradient. Unlike a Wiener filter, the deconvolution keeps the
    frequencies that a kernel removes, so that a kernel cannot score by smoothing alone.
    """
    transfer = transfer_function(kernels, level.sides)
    gain = power(transfer)
    divisor = gain + (_DAMPING + _DAMPING_OF_NOISE * noise**2) * level.roughness
    data = rfft2(
        level.filtered(rfft2(level.pixels) * (gain / divisor)).lerp(level.pixels, level.is_seen)
    )
    sharp = level.filtered(data * transfer.conj() / ((gain + 1e-6) * divisor).sqrt())
    weights = unit_sum(level.inner(sharp.new_full((1, 2), 2)) * level.is_seen)
    energy = squared(gradient(sharp))
    mean = (energy * weights).sum(IMAGE, keepdim=True) + 1e-20
    return -((energy / mean + _FLAT).log() * weights).sum((1, 2, 3))


def _fresh(like: Tensor, side: int, is_sensitive: bool) -> Guess:
    tent = like.new_tensor([0.25, 0.5, 0.25])
    return Guess(in_window(tent.outer(tent)[None, None], (side, side)), None, is_sensitive)


def _rivals(guesses: list[Guess]) -> list[Guess]:
    """The best distinct guesses, and any sensitive one: a long path scores well only whole."""
    distinct = [
        guess
        for rank, guess in enumerate(guesses)
        if all(likeness(guess.kernel, better.kernel) < _ALIKE for better in guesses[:rank])
    ]
    return distinct[:_RIVALS] + [guess for guess in distinct[_RIVALS:] if guess.is_sensitive]


def _most_telling(
    planes: Tensor, guesses: list[Guess], area: float
) -> tuple[Tensor, list[Guess], list[int]]:
    """Cut to the region with the most unsaturated edges in both directions, and give its corner."""
    share, sharp = area / planes.shape[2:].numel(), guesses[0].sharp
    if share > 0.9 or sharp is None:
        return planes, guesses, [0, 0]
    sizes, side = sharp.shape[2:], math.sqrt(share * sharp.numel())
    sides = [round(min(size, side**2 / min(side, *sizes))) for size in sizes]
    is_doubtful = F.max_pool2d(F.interpolate(planes[:, 1:], sizes).amax(1, True), 5, 1, 2)
    edges = (gradient(sharp).abs() * (1 - 0.8 * is_doubtful))[..., :-1, :-1]
    totals = F.pad(edges, (2, 0, 2, 0))
    for axis, length in zip((2, 3), sides, strict=True):
        totals, places = totals.cumsum(axis), totals.shape[axis] - length
        totals = totals.narrow(axis, length, places) - totals.narrow(axis, 0, places)
    corner = divmod(int(totals.prod(1).argmax()), totals.shape[3])
    small = [slice(first, first + length) for first, length in zip(corner, sides, strict=True)]
    zooms = (full / size for full, size in zip(planes.shape[2:], sizes, strict=True))
    large = [
        slice(round(z * s.start), round(z * s.stop)) for z, s in zip(zooms, small, strict=True)
    ]
    cut = [g if g.sharp is None else g._replace(sharp=g.sharp[:, :, *small]) for g in guesses]
    return planes[:, :, *large], cut, [part.start for part in large]
