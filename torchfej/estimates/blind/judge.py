"""One score for every candidate.

That a kernel fits the data proves nothing, since no blur at all fits perfectly. Its evidence is the
log of how many times better than no blur it explains the power spectrum, over the octaves. Its
phase must also make the image sparser, and must dig no halos.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.fourier import power, roughness, transfer_function
from torchfej.core.morphology import dilate
from torchfej.estimates.blind.candidate import Candidate
from torchfej.estimates.blind.edges import PRICE_OF_NOISE, sparse, sparsity
from torchfej.estimates.blind.octaves import Octave, first_to_hold, octaves_of
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.blind.thresholds import THRESHOLDS
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.kernel_support import reach_of, unit_sum
from torchfej.operators.kernels import gaussian_kernel


class Scored(NamedTuple):
    candidate: Candidate
    score: float
    evidence: Tensor  # for each octave
    structure: float  # the evidence that no soft scene could give: zeros, a direction or a phase
    halo: float

    @property
    def is_conclusive(self) -> bool:
        return self.score > 2 * THRESHOLDS.accepted and self.structure > THRESHOLDS.structure


class Judge:
    """For one picture. It keeps the ``best`` of the candidates so far."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self.is_page = picture, picture.is_a_page()
        self.octaves, like = octaves_of(picture), picture.planes
        soft = [gaussian_kernel(0.6 * 2 ** (step / 2)).to(like)[None] for step in range(6)]
        gaussians = stacked([like.new_ones(1, 1, 1), *soft])
        # Part sharp and part soft. The mean of two kernels stands for that of their powers.
        smooth = torch.cat([gaussians, gaussians[2:].lerp(gaussians[1], 0.25)])
        misfits = torch.stack([octave.spectrum.misfit(smooth) for octave in self.octaves], 1)
        # For each octave: the misfit with no blur, and the evidence for the best Gaussian.
        self.unblurred = misfits[0]
        self.softness = self._most = (misfits[0] / misfits.amin(0)).log().nan_to_num(0, 0, 0)
        # The finest octave counts half, since any lens shapes it, and so does a long shake's core.
        self._weights = like.new_tensor([0.5] + [1] * (len(self.octaves) - 1))
        self.best: Scored | None = None
        self._scores: list[Scored] = []

    def consider(self, candidates: Iterable[Candidate]) -> None:
        blurs = [(c, self.evidence(c.kernel)) for c in candidates if not is_slight(c.kernel)]
        for candidate, evidence in sorted(blurs, key=lambda pair: -self.mean(pair[1])):
            self._most = self._most.maximum(evidence)
            # The rest of the score takes a restoration, and seldom adds more than this.
            hope = self.mean(evidence) - candidate.price + THRESHOLDS.accepted
            if self.best is None or hope > self.best.score or candidate.is_of_a_page:
                self._scores.append(self.scored(candidate, evidence))
                self.best = max(self._scores, key=lambda each: each.score)

    def likeliest(self) -> Candidate:
        """By the evidence and the price alone, which the response curve hardly changes."""
        return max(self._scores, key=lambda s: s.evidence.mean() - s.candidate.price).candidate

    def scored(self, candidate: Candidate, evidence: Tensor | None = None) -> Scored:
        kernel, ink, phase, halo = candidate.kernel, 0.0, 0.0, 0.0
        evidence = self.evidence(kernel) if evidence is None else evidence
        if candidate.grid is None:  # else its typical kernel is too wide for the sharp centre
            octave = first_to_hold(self.octaves, reach_of(kernel))
            phase, halo = THRESHOLDS.phase * _phase(octave, kernel), _halo(octave, kernel)
        if candidate.is_of_a_page:  # no kernel explains the spectrum of print well
            before, after = (_spread_of_ink(self.octaves[0], each) for each in (None, kernel))
            ink = THRESHOLDS.ink * math.log(before / after)
        score = self.mean(evidence) + ink + phase - THRESHOLDS.halo * halo
        structure = float(((evidence - self.softness) * self._weights).max()) + ink + max(phase, 0)
        return Scored(candidate, score - candidate.price, evidence, structure, halo)

    def evidence(self, kernel: Tensor) -> Tensor:
        misfits = [octave.spectrum.misfit(octave.reduced(kernel)) for octave in self.octaves]
        return (self.unblurred / torch.cat(misfits)).log().nan_to_num(0, 0, 0)

    def mean(self, evidence: Tensor) -> float:
        return float(evidence @ self._weights / self._weights.sum())

    def explained_share(self, scored: Scored) -> float:
        """Of the evidence that any candidate or Gaussian has found in each octave."""
        return self.mean(scored.evidence) / max(self.mean(self._most), 1e-9)


def is_slight(kernel: Tensor) -> bool:
    """Whether it is hardly a blur. The search takes edges for steps, and finds one anywhere."""
    sides = [max(64, 2 * taps) for taps in kernel.shape[2:]]
    gain, laplacian = power(transfer_function(kernel, sides)), roughness(kernel.new_empty(sides), 2)
    is_finer = laplacian > 4 * math.sin(math.pi / 5) ** 2
    return math.sqrt(gain.masked_fill(is_finer, 1).min()) > THRESHOLDS.slight


def _phase(octave: Octave, kernel: Tensor) -> float:
    """The sparsity over that from a kernel with the same gains, which raises as much noise.

    JPEG keeps little of the contrast that a wide blur reverses, so a loss counts only so far.
    """
    transfer = octave.transfer(octave.reduced(kernel))
    both = torch.cat([transfer, transfer.abs() + 0j])
    own, without_phase = sparsity(octave, both, keeps_stopband=False)
    return max(float(own - without_phase), -0.07)


def _restored(octave: Octave, kernel: Tensor, paper: Tensor | None = None) -> Tensor:
    """Quickly, with step edges."""
    transfer = octave.transfer(octave.reduced(kernel))
    price = 0.15 + (PRICE_OF_NOISE[0] * octave.noise**2 if paper is None else 0)
    return sparse(octave, octave.filled_under(transfer)[0], transfer, price, paper=paper)[0]


def _spread_of_ink(octave: Octave, kernel: Tensor | None) -> float:
    """The ink's mean over its root mean square, which is less for thin, dark strokes."""
    paper = octave.paper()
    sharp = octave.pixels if kernel is None else _restored(octave, kernel, paper)
    ink = octave.frame(paper - sharp).relu() + 1e-12
    return float(ink.mean() / ink.square().mean().sqrt())


def _halo(octave: Octave, kernel: Tensor) -> float:
    """A wrong kernel digs bands beside bright edges, which would need less than no light."""
    sharp, frame = _restored(octave, kernel), octave.frame(octave.pixels).flatten()
    # The darkest pixel is black only if a flat area shows it. Thin ink is darker than it looks.
    darkest, dark = frame.min(), frame[::7].quantile(0.05)
    black = (3 * darkest - 2 * dark).clamp_max(0)
    # Beside a blown highlight even the true kernel rings, as its brightness is unknown.
    is_far = ~dilate(octave.saturated > 0, 2 * reach_of(octave.reduced(kernel)) + 1)
    weights = unit_sum(octave.inner(8) * is_far)
    return float(((black - sharp).relu().square() * weights).sum().sqrt() / (frame.std() + 1e-20))
