"""One score for every candidate: its evidence, less a price for its freedom and for halos.

That a kernel fits the data proves nothing, since no blur at all fits perfectly. The evidence is the
log of how many times better it explains the power spectrum than no blur does, over the octaves.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.core.fourier import power, roughness, transfer_function
from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.edges import sparse, with_noise
from torchfej.estimates.blind.octaves import Octave, first_to_hold, octaves_of
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.kernel_support import magnified, reach_of, unit_sum
from torchfej.operators.kernels import gaussian_kernel

# What a kind's freedom gains by fitting the scene's own spectrum.
_PRICES = {Kind.GIVEN: 0.2, Kind.DEFOCUS: 0.2, Kind.STREAK: 0.15, Kind.SHAKE: 0.3}
_CHANCE = 0.47  # the evidence that a kernel may find in any picture
# No kernel explains a page's spectrum well. There the evidence is also this many times the log of
# how much the kernel concentrates the ink.
_OF_INK = 3.0
# No soft scene gives zeros or a direction. This much evidence beyond softness shows them, and any
# more counts twice. A disk or a streak must have it.
_OF_ZEROS = 0.4
_UNEXPLAINED = 0.6  # the softness that a soft lens may leave on the coarsest octave
# A lens's width is that of the sharpest parts. Up to this much evidence for more counts for it.
_SOFTER_PARTS = 0.25
# A halo is light under black, as the RMS over the picture's deviation. Noise leaves this much, and
# the rest costs so many times its size.
_HARMLESS_HALO, _PRICE_OF_HALOS, _PLAIN_HALO = 0.06, 5.0, 0.18
_JUDGED_REACH, _PRICE_OF_EDGES = 24, 0.15
# With this share of crisp edges, whatever is soft may be so in the scene, as beyond the focus.
_PARTLY_SHARP = 0.3
_SOFTNESSES = 0.6, 0.9, 1.3, 1.8, 2.5, 3.5
# A kernel is no blur if its MTF stays above the first value up to the second, in cycles per pixel.
_SHARP_CONTRAST, _FINE_DETAIL = 0.55, 0.2


class Judged(NamedTuple):
    """A candidate, its evidence less the price of halos, its rank, and whether it may be used."""

    candidate: Candidate
    evidence: float
    merit: float
    is_accepted: bool


class Judge:
    """For one photograph, on one response curve.

    Args:
        planes: From `planes_of`.
        crisp_share: The share of its edges that are known to be sharp.
    """

    def __init__(self, planes: Tensor, crisp_share: float) -> None:
        self.octaves, self.crisp_share = octaves_of(planes), crisp_share
        soft = [gaussian_kernel(sigma).to(planes)[None] for sigma in _SOFTNESSES]
        gaussians = stacked([planes.new_ones(1, 1, 1), *soft])
        # Part sharp and part soft. The mean of two kernels stands for that of their powers.
        smooth = torch.cat([gaussians, gaussians[2:].lerp(gaussians[1], 0.25)])
        misfits = torch.stack([octave.spectrum.misfit(smooth) for octave in self.octaves], 1)
        self._unblurred = misfits[0]
        self._softness = (misfits[0] / misfits.amin(0)).log().nan_to_num(0, 0, 0)
        self._evidence: dict[int, tuple[Candidate, Tensor]] = {}
        self._halos: dict[int, float] = {}

    def best(self, candidates: Sequence[Candidate]) -> Judged | None:
        """The one with most evidence for its price, of those that are accepted if any is."""
        blurs = [each for each in candidates if not is_slight(each.kernel)]
        if not blurs:
            return None
        table = torch.stack([self._evidence_for(each) for each in blurs])
        # An octave counts as far as any blur shows in it.
        weights = table.amax(0).maximum(self._softness) + 1e-3
        weights = weights / weights.sum()
        softness = float(self._softness @ weights)
        rows = zip(blurs, (table @ weights).tolist(), strict=True)
        verdicts = [self._judged(candidate, evidence, softness) for candidate, evidence in rows]
        accepted: list[Judged] = []
        # Halos take a restoration to see, so only those that may still win are looked at.
        for each in sorted((v for v in verdicts if v.is_accepted), key=_merit, reverse=True):
            if accepted and _merit(each) <= max(map(_merit, accepted)):
                break
            price = _PRICE_OF_HALOS * max(0, self._halo(each.candidate) - _HARMLESS_HALO)
            evidence = each.evidence - price
            if evidence > self._bar(each.candidate, softness):
                accepted.append(each._replace(evidence=evidence, merit=each.merit - price))
        return max(accepted or [each._replace(is_accepted=False) for each in verdicts], key=_merit)

    def _judged(self, candidate: Candidate, evidence: float, softness: float) -> Judged:
        kind, beyond = candidate.kind, self.beyond_softness(candidate)
        is_seen, lenience = True, 0.0
        if kind in (Kind.SOFT, Kind.LENS):
            lenience = min(max(softness - evidence, 0), _SOFTER_PARTS)
        if kind is Kind.SOFT:
            is_seen = self.coarse_remainder(candidate) < _UNEXPLAINED
        elif kind in (Kind.DEFOCUS, Kind.STREAK):
            is_seen = beyond > _OF_ZEROS
        is_enough = evidence + lenience > self._bar(candidate, softness)
        structure = max(0, beyond - _OF_ZEROS)
        merit = evidence + lenience + structure - _PRICES.get(kind, 0)
        return Judged(candidate, evidence + lenience, merit, is_seen and is_enough)

    def _bar(self, candidate: Candidate, softness: float) -> float:
        """The evidence for leaving the picture alone."""
        if candidate.kind in (Kind.SOFT, Kind.LENS):  # fitted to its sharpest parts
            return _CHANCE
        if candidate.is_of_a_page:  # the ghosts of text are crisp too
            return 2 * _CHANCE
        return max(_CHANCE, min(1, self.crisp_share / _PARTLY_SHARP) * softness + 0.05)

    def beyond_softness(self, candidate: Candidate) -> float:
        """The most evidence in any octave that no soft scene could give: zeros, or a direction."""
        return float((self._evidence_for(candidate) - self._softness).max())

    def evidence(self, candidate: Candidate) -> float:
        return float(self._evidence_for(candidate).mean())

    def coarse_remainder(self, candidate: Candidate) -> float:
        """The evidence for softness that it leaves on the coarsest octave."""
        return float((self._softness - self._evidence_for(candidate))[-1])

    def doubt(self, candidate: Candidate) -> float:
        """The share of the misfit that it leaves, in the octave that it explains best."""
        return math.exp(-float(self._evidence_for(candidate).max()))

    def has_halos(self, candidate: Candidate) -> bool:
        """Whether they are strong enough to be seen at a glance."""
        return self._halo(candidate) > _PLAIN_HALO

    def _evidence_for(self, candidate: Candidate) -> Tensor:
        if id(candidate) not in self._evidence:
            misfits = [o.spectrum.misfit(_on(o, candidate.kernel)) for o in self.octaves]
            evidence = (self._unblurred / torch.cat(misfits)).log().nan_to_num(0, 0, 0)
            if candidate.is_of_a_page:
                spreads = (_spread_of_ink(self.octaves[0], k) for k in (None, candidate.kernel))
                evidence += _OF_INK * math.log(next(spreads) / next(spreads))
            self._evidence[id(candidate)] = candidate, evidence
        return self._evidence[id(candidate)][1]

    def _halo(self, candidate: Candidate) -> float:
        """A wrong kernel digs bands beside bright edges, which would need less than no light."""
        if candidate.grid is not None:  # its typical kernel is too wide for the sharp centre
            return 0.0
        if id(candidate) not in self._halos:
            octave = first_to_hold(self.octaves, reach_of(candidate.kernel), _JUDGED_REACH)
            self._halos[id(candidate)] = _halo(octave, candidate.kernel)
        return self._halos[id(candidate)]


def gain_of_varying(planes: Tensor, kernel: Tensor, grid: Tensor) -> float:
    """The evidence for a grid of kernels over one, from a window in each corner of the frame."""
    (height, width), gains = planes.shape[2:], []
    scale = min(1, _JUDGED_REACH / reach_of(kernel), 1000 / max(height, width))
    for row, column in itertools.product((0, 1), repeat=2):
        top, left = row * 2 * height // 3, column * 2 * width // 3
        octave = Octave(planes[..., top : top + height // 3, left : left + width // 3], scale, 0)
        local = grid[round((len(grid) - 1) * (1 + 4 * row) / 6)]
        local = local[None, None, round((len(local) - 1) * (1 + 4 * column) / 6)]
        one, other = (octave.spectrum.misfit(_on(octave, each)) for each in (kernel, local))
        gains.append(float((one / other).log().nan_to_num(0, 0, 0)))
    return sum(gains) / len(gains)


def _merit(judged: Judged) -> float:
    return judged.merit


def _restored(octave: Octave, kernel: Tensor, paper: Tensor | None = None) -> Tensor:
    """Quickly, with step edges."""
    level = octave.level
    transfer, data = transfer_function(_on(octave, kernel), level.sides), level.pixels
    passed = power(transfer) / (power(transfer) + 0.02 * level.roughness)
    is_known = level.is_seen * (1 - level.saturated)
    for _ in range(3):  # fill in the rest to agree with the kernel
        data = level.filtered(rfft2(data) * passed).lerp(level.pixels, is_known)
    price = with_noise(_PRICE_OF_EDGES, octave.noise if paper is None else 0)
    return sparse(level, data, transfer, price, paper=paper)[0]


def _spread_of_ink(octave: Octave, kernel: Tensor | None) -> float:
    """The ink's mean over its root mean square, which is less for thin, dark strokes."""
    level, paper = octave.level, octave.level.paper()
    sharp = level.pixels if kernel is None else _restored(octave, kernel, paper)
    ink = level.frame(paper - sharp).relu() + 1e-12
    return float(ink.mean() / ink.square().mean().sqrt())


def _halo(octave: Octave, kernel: Tensor) -> float:
    level, sharp = octave.level, _restored(octave, kernel)
    frame = level.frame(level.pixels).flatten()
    # The darkest pixel is black only if a flat area shows it. Thin ink is darker than it looks.
    darkest, dark = frame.min(), frame[::7].quantile(0.05)
    black = (3 * darkest - 2 * dark).clamp_max(0)
    weights = unit_sum(level.inner(frame.new_full((1, 2), 8)) * level.is_seen)
    return float(((black - sharp).relu().square() * weights).sum().sqrt() / (frame.std() + 1e-20))


def is_slight(kernel: Tensor) -> bool:
    """Whether it is hardly a blur. The search takes edges for steps, and so finds one anywhere."""
    sides = [max(64, 2 * taps) for taps in kernel.shape[2:]]
    gain, bumps = power(transfer_function(kernel, sides)), roughness(kernel.new_empty(sides), 2)
    is_finer = bumps > 4 * math.sin(math.pi * _FINE_DETAIL) ** 2
    return math.sqrt(gain.masked_fill(is_finer, 1).min()) > _SHARP_CONTRAST


def _on(octave: Octave, kernel: Tensor) -> Tensor:
    return kernel if octave.scale == 1 else magnified(kernel, octave.scale)
