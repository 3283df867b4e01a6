"""The learned priors: the network, with the schedule that it was trained in.

Training has set each pass's level, damping and momentum, as functions of a few traits of the
problem. They are factors on what theory suggests.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.core.tensors import flat, spread, without_autocast
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.network import FINE, Denoising, Phase, UNet
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.splitting import DAMPING, Pass, falling_level, split

Kind = Literal["curved", "blur", "gaps", "any"]
Row = tuple[int, Tensor, Tensor]
Denoise = Callable[[Tensor, Tensor, Tensor, Tensor, int], Tensor]

# The network's phase in each pass. A blurred image is a good start; other problems have none.
_PHASES: dict[Kind, tuple[int, ...]] = {
    "curved": (0, 1, 2, 3),
    "blur": (0, 1, 2, 2, 3),
    "gaps": (0, 1, 1, 2, 2, 2, 2, 3),
    "any": (0, 0, 1, 1, 1, 2, 2, 3),
}
_STOPS = dict(zip(_PHASES, itertools.accumulate(map(len, _PHASES.values())), strict=True))
_CLOSING_PASSES = 2
_TRAITS, _FEATURES, _SETTINGS = 13, 32, 8
_STARTING_STEPS = 24  # with fewer, borders and clipped drawings are far from settled
_STEPS_IN_PATCHES = 8  # each costs several times as much
_STEPS_AT_NIGHT = 40


class LearnedPrior(UNet):
    """Row ``i`` of `schedule` and `biases` serves pass ``i`` of all kinds, laid end to end."""

    needs_start = True

    def __init__(self) -> None:
        super().__init__()
        rows = max(_STOPS.values())
        self.mixing = nn.Parameter(torch.randn(_TRAITS, _FEATURES) / 2)
        self.schedule = nn.Parameter(torch.zeros(rows, _TRAITS + _FEATURES, _SETTINGS))
        self.biases = nn.Parameter(torch.zeros(rows, _TRAITS + _FEATURES, FINE))

    def passes(self, fidelity: Fidelity, iterations: int | None = None) -> Iterator[Tensor]:
        """The estimates, of which the last is the proposal."""
        kind, x = _kind_of(fidelity), fidelity.clip(fidelity.start)
        if not (self.needs_start or kind == "any" or fidelity.is_night or fidelity.is_counted):
            return split(x, self.schedule_for(fidelity, x))
        # Cheap steps first gather what is spread far. By day a photograph does without.
        if not isinstance(fidelity, PhotonFidelity):
            varies = any(model.patches is not None for model in fidelity.known.models)
            steps = iterations or (_STEPS_IN_PATCHES if varies else _STARTING_STEPS)
            x = x if kind == "gaps" else rough_estimate(fidelity, steps)
        elif fidelity.is_night:
            x = rough_estimate(fidelity, iterations or _STEPS_AT_NIGHT)
        elif not fidelity.is_photograph:
            x = rough_estimate(
                fidelity if fidelity.is_counted else fidelity.as_linear(), iterations
            )
        return split(x, self.schedule_for(fidelity, x))

    def schedule_for(self, fidelity: Fidelity, start: Tensor) -> Iterator[Pass]:
        kind, noise, gaps = _kind_of(fidelity), fidelity.noise, fidelity.gaps()
        is_blur, count = kind in ("curved", "blur"), len(_PHASES[kind])
        brightness = (start / 2).tanh() if isinstance(fidelity, PhotonFidelity) else None
        denoising = self.denoising(start, gaps, brightness)

        def denoise(level: Tensor, bias: Tensor, phase: int, x: Tensor, change: Tensor) -> Tensor:
            return fidelity.clip(denoising(x, change, level, bias, phase))

        rows = self.rows_for(kind, _traits(fidelity, 0.0 if is_blur else flat(gaps).mean(1)))
        first, last = 0.07 if is_blur else 0.15, (2.2 * noise).clamp(0.012, 2)
        for index, (phase, settings, bias) in enumerate(rows):
            index = min(index, count - 1)
            momentum, *factors = (spread(each, noise) for each in settings.T)
            louder, even, rough, chroma, least, refill, again = (each.exp() for each in factors)
            level = falling_level(first, last, index / (count - 1))
            weight, late = DAMPING * (noise / level).square(), index / count
            # Early steps are held to smooth changes. The least damping keeps a border from ringing.
            damping = Damping(
                weight * even * (late + 0.1) + 0.002 * is_blur * least,
                weight * rough * 2.7 * (1 - late),
                chroma * fidelity.chroma.square(),
            )
            step = partial(fidelity.step, damping=damping, refills=[refill] if late < 0.5 else [])
            if kind == "curved" and index:
                step = partial(_twice, fidelity, step, damping, again / 2)
            yield Pass(momentum, step, partial(denoise, level * louder, bias, phase))

    def denoising(self, start: Tensor, gaps: Tensor, brightness: Tensor | None) -> Denoise:
        return Denoising(self, start, gaps, brightness)

    def rows_for(self, kind: Kind, traits: Tensor) -> list[Row]:
        """For each pass: its phase, the solver's settings, and a bias on the network's features."""
        with without_autocast(traits.device):  # training turns it on, for the convolutions
            features = torch.cat([traits, F.silu(traits @ self.mixing) / 2], 1)
            tables = self.tables_for(kind)
            return [(phase, features @ table / 2, features @ bias) for phase, table, bias in tables]

    def tables_for(self, kind: Kind) -> list[Row]:
        rows = slice(_STOPS[kind] - len(_PHASES[kind]), _STOPS[kind])
        return list(zip(_PHASES[kind], self.schedule[rows], self.biases[rows], strict=True))


class LargePrior(LearnedPrior):
    """The default's passes, and then two through deeper layers.

    Attributes:
        is_mirrored: Whether each pass also sees the image turned over, and takes the mean.
    """

    is_mirrored = True

    def __init__(self) -> None:
        super().__init__()
        self.phases.extend(Phase.deep() for _ in range(_CLOSING_PASSES))
        shape = len(_PHASES), _CLOSING_PASSES, _TRAITS + _FEATURES
        self.closing_schedule = nn.Parameter(torch.zeros(*shape, _SETTINGS))
        self.closing_biases = nn.Parameter(torch.zeros(*shape, FINE))

    @classmethod
    @torch.no_grad()
    def grown_from(cls, default: LearnedPrior) -> "LargePrior":
        """Its new passes begin as faint repeats of the last one, which change little."""
        large, last = cls(), [stop - 1 for stop in _STOPS.values()]
        large.load_state_dict(default.state_dict(), strict=False)
        for phase in large.phases[-_CLOSING_PASSES:]:
            phase.load_state_dict(default.phases[-1].state_dict(), strict=False)
            assert isinstance(phase, Phase)
            phase.tail.mul_(0.1)
        large.closing_schedule.copy_(default.schedule[last, None])
        large.closing_schedule[..., 0] = 0  # the momentum
        large.closing_schedule[:, :, 0, [2, 3, 5]] += 4  # the dampings, whatever the traits
        large.closing_biases.copy_(default.biases[last, None])
        return large

    def closing_weights(self) -> list[nn.Parameter]:
        own = self.phases[-_CLOSING_PASSES:].parameters()
        return [*own, self.closing_schedule, self.closing_biases]

    def denoising(self, start: Tensor, gaps: Tensor, brightness: Tensor | None) -> Denoise:
        upright = Denoising(self, start, gaps, brightness)
        if not self.is_mirrored:
            return upright
        turned = Denoising(
            self, _turned(start), _turned(gaps), None if brightness is None else _turned(brightness)
        )

        def denoise(x: Tensor, change: Tensor, level: Tensor, bias: Tensor, phase: int) -> Tensor:
            other = _turned(turned(_turned(x), _turned(change), level, bias, phase))
            return upright(x, change, level, bias, phase).lerp(other, 0.5)

        return denoise

    def tables_for(self, kind: Kind) -> list[Row]:
        row, phases = list(_PHASES).index(kind), range(len(self.phases))[-_CLOSING_PASSES:]
        closing = zip(phases, self.closing_schedule[row], self.closing_biases[row], strict=True)
        return [*super().tables_for(kind), *closing]


def shown_share(fidelity: Fidelity, slope: float) -> Tensor:
    """``(B,)``: the share of its spectrum in which an image with such slopes tops the noise."""
    gain = fidelity.total_gain
    hidden = (fidelity.noise / slope).square() * fidelity.roughness + 1e-12
    return flat(gain / (gain + hidden)).mean(1)


def _kind_of(fidelity: Fidelity) -> Kind:
    """On a square root, only blurred counts have a start that has already undone the curve."""
    if isinstance(fidelity, PhotonFidelity):
        return "blur" if fidelity.is_counted and fidelity.is_blur else "curved"
    return "blur" if fidelity.is_blur else "any" if fidelity.weights else "gaps"


def _twice(
    fidelity: Fidelity,
    step: Callable[[Tensor], Tensor],
    damping: Damping,
    length: Tensor,
    x: Tensor,
) -> Tensor:
    """One filter is only roughly the way back through a curve, so a second step mends the first."""
    moved = fidelity.clip(x + step(x))
    return (moved - x).addcmul(length, fidelity.step(moved, damping))


def _turned(x: Tensor) -> Tensor:
    return x.flip(-2, -1).mT


def _traits(fidelity: Fidelity, missing: Tensor | float) -> Tensor:
    """``(B, n)``, each of about unit size."""
    loudness = ((fidelity.noise.flatten() / 0.01).log() / 2).tanh()
    one, is_colour = torch.ones_like(loudness), fidelity.start.shape[1:-2].numel() == 3
    is_root = isinstance(fidelity, PhotonFidelity)
    flags = True, is_colour, is_root, fidelity.is_counted, fidelity.is_photograph
    measures = (
        loudness,
        loudness.square(),
        2 * shown_share(fidelity, 0.05) - 1,
        2 * shown_share(fidelity, 0.3) - 1,
        1 - fidelity.loss.flatten(),
        fidelity.chroma.flatten() - 1,
        fidelity.colouring,
        missing,
    )
    return torch.stack([one * each for each in (*flags, *measures)], 1)
