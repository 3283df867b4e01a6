"""Whether a kernel explains the photograph's power spectrum, in which it leaves its zeros.

The scene's spectrum is modelled as a power law that varies with direction, the noise's as smooth.
This is an independent check, since the kernel was found from edges. It also gives a disk's radius.
"""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, ifftshift, rfft2, rfftfreq

from torchfej.core.fourier import autocorrelations, power, roughness
from torchfej.estimates.blind.fitting import near_lags
from torchfej.estimates.blind.level import Level, local_power
from torchfej.operators.kernel_support import IMAGE, in_window, offsets

# The fitted band, in cycles per pixel. Below it the scene's layout dominates, and above it noise.
_LOWEST, _HIGHEST = 0.025, 0.35
# Prior means and quadratic penalties for the scene's level, slope and four angular harmonics, then
# the noise's level and slope. The two levels are left practically free.
_USUAL, _PRICES = (0, -0.1, 0, 0, 0, 0, 0, 0), (1e-5, 0.3, 1e-3, 1e-3, 1e-3, 1e-3, 1e-5, 3e-3)
_SCENE_TERMS = 6


class PowerSpectrum:
    """The Blackman-Tukey estimate of the gradient's power spectrum, from lags up to ``reach``."""

    def __init__(self, level: Level, reach: int = 0) -> None:
        reach = min(max(reach, 32), min(level.sides) // 3)
        self.sides = (2 * reach, 2 * reach)
        lags = ifftshift(offsets(2 * reach, level.pixels)).abs() / reach
        bohman = (1 - lags) * (math.pi * lags).cos() + (math.pi * lags).sin() / math.pi
        self.taper = bohman.outer(bohman)
        down, right = (f(2 * reach, device=lags.device).to(lags) for f in (fftfreq, rfftfreq))
        frequency, angle = down[:, None].hypot(right), down[:, None].atan2(right)
        self.in_band = (frequency > _LOWEST) & (frequency < _HIGHEST)
        weights = 1 / (frequency[self.in_band] + 0.05)
        self.weights = weights / weights.sum()
        self.laplacian = roughness(self.taper, 2)[self.in_band]
        lobes = [wave(n * angle[self.in_band]) for n in (2, 4) for wave in (torch.cos, torch.sin)]
        one, slope = torch.ones_like(weights), (self.laplacian + 0.01).log()
        self.terms = torch.stack([one, slope, *lobes, one, self.laplacian / 4], 1)
        near = near_lags(level.filtered(power(rfft2(_normalised(level, reach / 3)))), self.sides)
        self.observed = self._smoothed(ifftshift(near, IMAGE) / (near.max() + 1e-20))[0]

    def misfit(self, kernels: Tensor) -> Tensor:
        """``(n,)``: the mean squared error of the log spectrum, after Gauss-Newton steps."""
        lags = in_window(autocorrelations(kernels, 2), self.sides)
        gain = self._smoothed(ifftshift(lags, IMAGE))
        usual, prices = gain.new_tensor(_USUAL).repeat(len(gain), 1), gain.new_tensor(_PRICES)
        usual[:, 0] = ((self.observed @ self.weights) / (gain @ self.weights)).log()
        usual[:, _SCENE_TERMS] = (self.observed / self.laplacian).quantile(0.1).log()
        values, is_scene = usual, torch.arange(len(prices), device=gain.device) < _SCENE_TERMS
        for _ in range(9):
            scene = gain * ((values * is_scene) @ self.terms.T).exp()
            total = scene + self.laplacian * ((values * ~is_scene) @ self.terms.T).exp()
            errors, share = (self.observed / total).log(), (scene / total)[..., None]
            cost = errors.square() @ self.weights + (values - usual).square() @ prices
            slopes = self.terms * share.where(is_scene, 1 - share)
            weighted = (slopes * self.weights[:, None]).mT
            rhs = (weighted @ errors[..., None])[..., 0] - prices * (values - usual)
            change = torch.linalg.solve_ex(weighted @ slopes + prices.diag(), rhs)[0]
            values = values + change.clamp(-1.5, 1.5)
        return cost.nan_to_num(math.inf)

    def _smoothed(self, autocorrelation: Tensor) -> Tensor:
        return rfft2(autocorrelation * self.taper).real[:, 0, self.in_band].clamp_min(1e-6)


def _normalised(level: Level, width: float) -> Tensor:
    """The gradient over its local RMS, so that a few strong edges do not dominate the spectrum."""
    slopes = level.filtered(rfft2(level.pixels) * level.roughness.sqrt())
    counts = level.inner(3) * (1 - level.saturated)
    total, count = local_power(torch.cat([slopes.square() * counts, counts]), width, 4).split(1)
    energy = total / (count + 1e-3)
    return slopes * counts / (energy + 0.5 * (energy * counts).mean() + 1e-20).sqrt()
