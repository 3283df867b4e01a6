"""The learned prior: the network, with the schedule that it was trained in.

Training has set each pass's level, damping and momentum, as functions of a few traits of the
problem. They are factors on what theory suggests.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.operators.fourier import roughness
from torchfej.operators.tensors import flat, spread, without_autocast
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.network import FINE, Denoising, UNet
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.splitting import DAMPING, Pass, falling_level, split

# The network's phase in each pass. A blurred image is a good start; other problems have none.
_FOR_A_BLUR, _FOR_GAPS, _FOR_ANY = (0, 1, 2, 3), (0, 1, 1, 2, 2, 3), (0, 0, 1, 1, 1, 2, 2, 3)
_TRAITS, _FEATURES, _SETTINGS = 13, 32, 7


class LearnedPrior(UNet):
    def __init__(self) -> None:
        super().__init__()
        rows = len(_FOR_A_BLUR + _FOR_GAPS + _FOR_ANY)
        self.mixing = nn.Parameter(torch.randn(_TRAITS, _FEATURES) / 2)
        self.schedule = nn.Parameter(torch.zeros(rows, _TRAITS + _FEATURES, _SETTINGS))
        self.biases = nn.Parameter(torch.zeros(rows, _TRAITS + _FEATURES, FINE))

    def passes(self, fidelity: Fidelity, iterations: int | None = None) -> Iterator[Tensor]:
        """The estimates, of which the last is the proposal."""
        # Cheap steps first gather what is spread far. A photograph is large, and does without.
        x = fidelity.clip(fidelity.start)
        if fidelity.weights and not fidelity.is_photograph:
            x = rough_estimate(
                fidelity if fidelity.is_counted else fidelity.as_linear(), iterations
            )
        return split(x, self.schedule_for(fidelity, x))

    def schedule_for(self, fidelity: Fidelity, start: Tensor) -> Iterator[Pass]:
        noise, gaps = fidelity.noise, fidelity.gaps()
        is_blur = fidelity.is_blur or fidelity.is_counted
        brightness = (start / 2).tanh() if isinstance(fidelity, PhotonFidelity) else None
        denoising = Denoising(self, start, gaps, brightness)

        def denoise(level: Tensor, bias: Tensor, phase: int, x: Tensor, change: Tensor) -> Tensor:
            return fidelity.clip(denoising(x, change, level, bias, phase))

        kinds = _FOR_A_BLUR, _FOR_GAPS, _FOR_ANY
        *before, phases = kinds[: 1 if is_blur else 3 if fidelity.weights else 2]
        traits = _traits(fidelity, 0.0 if is_blur else flat(gaps).mean(1))
        row, first = sum(map(len, before)), 0.07 if is_blur else 0.15
        settings, biases = self.settings(traits, slice(row, row + len(phases)))
        last = (2.2 * noise).clamp(0.012, 2)
        for index, phase in enumerate(phases):
            momentum, *factors = (spread(each, noise) for each in settings[index].T)
            louder, even, rough, chroma, least, refill = (each.exp() for each in factors)
            level = falling_level(first, last, index / (len(phases) - 1))
            weight, late = DAMPING * (noise / level).square(), index / len(phases)
            # Early steps are held to smooth changes. The least damping keeps a border from ringing.
            damping = Damping(
                weight * even * (late + 0.1) + 0.002 * is_blur * least,
                weight * rough * 2.7 * (1 - late),
                chroma * fidelity.chroma.square(),
            )
            step = partial(fidelity.step, damping=damping, refills=[refill] if late < 0.5 else [])
            yield Pass(momentum, step, partial(denoise, level * louder, biases[index], phase))

    def settings(self, traits: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """``(rows, B, n)`` each: the solver's settings, and a bias on the network's features."""
        with without_autocast(traits.device):  # training turns it on, for the convolutions
            features = torch.cat([traits, F.silu(traits @ self.mixing) / 2], 1)
            return features @ self.schedule[rows] / 2, features @ self.biases[rows]


def shown_share(fidelity: Fidelity, slope: float) -> Tensor:
    """``(B,)``: the share of its spectrum in which an image with such slopes tops the noise."""
    gain = fidelity.total_gain()
    hidden = (fidelity.noise / slope).square() * roughness(fidelity.start, 2) + 1e-12
    return flat(gain / (gain + hidden)).mean(1)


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
