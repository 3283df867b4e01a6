"""The noise of a blurred image, in the frequencies that its blur removes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.filling import filled
from torchfej.core.fourier import crop, power, roughness, transfer_function
from torchfej.core.tensors import ratio, root, spread
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import sampled

_SOFT_MEDIAN = 0.6472  # of the size of a standard Gaussian
_BAND_WIDTH = 0.22  # in natural logarithms of the frequency
_SIGNAL_BAND = 0.385  # at this share of a band's frequency, the scene's power is read
_SLOWEST_DECAY = 1.3  # a scene's amplitude falls at least as this power of the frequency


class Stopbands(NamedTuple):
    """In units of contrast. The two bands are at 0.15 and 0.26 cycles a pixel."""

    white: Tensor  # (B,): a channel's level where the blur leaves least
    luma: Tensor  # the same in the sum of the channels
    passed: Tensor  # the blur's power gain there
    levels: Tensor  # (B, 2): the luma noise in the bands, which a deconvolution amplifies
    gains: Tensor  # the blur's power gain in them
    tails: Tensor  # (B,): the lower band's power over a Gaussian's with its median. Edges raise it
    flatness: Tensor  # the geometric over the arithmetic mean of its spectrum. Patterns lower it

    @classmethod
    def of(cls, seen: Observation, kernel: Tensor) -> "Stopbands":
        """From a few windows of a picture, or of a stack's slices."""
        longest = min(max(176, 6 * max(kernel.shape[-2:])), 320)
        sides = [min(side, longest) for side in seen.pixels.shape[-2:]]
        pixels = sampled(seen.pixels, sides[0], sides[1], most=2**18, overlap=False)
        is_void = ~((pixels > spread(seen.black, pixels)) & (pixels <= spread(seen.white, pixels)))
        pixels = filled(pixels, 2) if seen.has_gaps else pixels
        pixels = pixels / spread(seen.contrast.detach(), pixels)
        bumps = roughness(pixels, 2)
        gain = power(transfer_function(kernel.flatten(1, -3), sides)).sum(1, True) / kernel.shape[1]
        filters, gains = _filters(gain, bumps)
        spectrum = _without_border_leak(pixels, bumps, stopband := filters[:, :1, None, ..., None])
        is_colour = pixels.shape[1] == 3
        luma = spectrum.sum(1, True) / 3**0.5 if is_colour else spectrum

        luma_void = is_void.any(1, True) if is_colour else is_void
        sizes, shares = _sizes(luma[:, None] * filters[:, :, None, None, ..., None], luma_void)
        powers = _variances(sizes, shares)
        white = powers[:, 0]
        if is_colour:
            colours = ((spectrum - luma / 3**0.5) * stopband)[:, None]
            white = white / 3 + _variances(*_sizes(colours, is_void))[:, 0]
        # Two estimates of the scene's power in a band: from the lower frequencies, and from how the
        # power within it varies with the blur's gain. The larger is taken off.
        low, weak, strong = powers[:, 1:].unflatten(1, (3, 2)).unbind(1)
        low_gain, weak_gain, strong_gain = gains[:, 1:].unflatten(1, (3, 2)).unbind(1)
        below = _SIGNAL_BAND ** (2 * _SLOWEST_DECAY) * ratio((low - powers[:, :1]).relu(), low_gain)
        within = ratio(strong - weak, (strong_gain - weak_gain).maximum(0.1 * weak_gain))
        levels = root((weak - weak_gain * below.maximum(within)).relu())
        tails = ratio((sizes[:, 3].square() * shares[:, 0]).sum(1).detach(), weak[:, 0].detach())
        weights = filters[:, 3].detach().square()
        grain = luma[:, 0, luma.shape[2] // 2].detach().square().sum(-1).clamp_min(1e-30)
        total, logs, mean = ((weights * each).sum((1, 2)) for each in (1, grain.log(), grain))
        flatness = (logs / total).exp() * total / mean
        return cls(root(white), root(powers[:, 0]), gains[:, 0], levels, weak_gain, tails, flatness)


def _filters(gain: Tensor, bumps: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, 7, *spectrum)`` filters that keep white noise's level, and the blur's gain in each.

    First is the stopband. Then come three pairs of rings: below the two bands, and in them, leaning
    to where the blur is weak and to where it is strong.
    """
    # A photograph's power falls about as 1 / frequency^2, and `bumps` is about frequency^2.
    signal = (gain + 1e-5) / (bumps + 1e-9)
    stopband = (1 + 3 * signal / signal.log().mean((2, 3), True).exp()) ** -4
    logs = bumps.clamp_min(1e-12).log() / (2 * _BAND_WIDTH)
    centres = (0.15 * _SIGNAL_BAND, 0.26 * _SIGNAL_BAND, 0.15, 0.26)
    rings = torch.stack([logs - math.log(2 * math.sin(math.pi * f)) / _BAND_WIDTH for f in centres])
    rings = (-rings.square_().clamp_max(30)).exp_()  # in power, as are the filters until the end
    typical = (gain.flatten(2) @ rings.flatten(1).T / rings.sum((1, 2))).mT[..., None]
    leaning = (gain * (3 / typical.clamp_min(1e-12))).add_(1)
    energy = torch.cat([stopband, rings / leaning.square(), rings[2:] * leaning[:, 2:]], 1)
    totals, passed = energy.sum((2, 3)), (energy.flatten(2) @ gain.flatten(2).mT)[..., 0]
    # The half spectrum holds each column but the first for two.
    scale = bumps.shape[0] * (2 * bumps.shape[1] - 1) / (2 * totals - energy[..., 0].sum(2))
    return root(energy) * scale.sqrt()[..., None, None], passed / totals


def _without_border_leak(pixels: Tensor, bumps: Tensor, stopband: Tensor) -> Tensor:
    """The spectrum, in real pairs, of Moisan's periodic component.

    The jump between opposite borders would leak into every band. Under a periodic blur there is no
    jump, and it is the correction that leaks.
    """
    down, across = (pixels.narrow(axis, -1, 1) - pixels.narrow(axis, 0, 1) for axis in (-2, -1))
    rows, columns = (
        (places == 0).to(pixels.dtype) - (places == places.shape[0] - 1).to(pixels.dtype)
        for places in (torch.arange(side, device=pixels.device) for side in pixels.shape[-2:])
    )
    plain = torch.fft.rfft2(pixels - pixels.mean((3, 4), True))
    change = torch.fft.rfft2((across * columns).addcmul(down, rows[:, None]))
    plain, change = torch.view_as_real(plain), torch.view_as_real(change)
    periodic = plain + change / bumps.masked_fill(bumps == 0, math.inf)[..., None]
    with_it, without = (
        torch.linalg.vector_norm(x.detach() * stopband, dim=(1, 3, 4, 5), keepdim=True)
        for x in (periodic, plain)
    )
    return periodic.where(with_it < without, plain)


def _sizes(spectra: Tensor, is_void: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes and shares, without clipped pixels and the border, where a filter wraps."""
    border = [(min(4, side // 4),) * 2 for side in is_void.shape[-2:]]
    both = torch.fft.irfft2(torch.view_as_complex(spectra), is_void.shape[-2:]), ~is_void[:, None]
    values, is_used = (crop(each, border).flatten(2) for each in both)
    step = (values.shape[2] >> 14) | 1
    shares = is_used[..., ::step].to(values.dtype)
    return values[..., ::step].abs(), shares / shares.sum(2, True).clamp_min(1)


def _variances(sizes: Tensor, shares: Tensor) -> Tensor:
    """``(B, k)``, of Gaussians whose sizes have the same soft median, given each sample's share.

    Unlike a true median it needs no sorting, and its gradient does not rest on one pixel.
    """
    logs = 4 * sizes.clamp_min(1e-9).log()
    middle = (logs * shares).sum(2, True)
    for _ in range(3):  # Newton's steps, with the slope that a Gaussian has
        middle = middle + 10 * (((logs - middle).sigmoid() * shares).sum(2, True) - 0.5)
    return (middle[..., 0] / 2).exp() / _SOFT_MEDIAN**2 * (shares.sum(2) > 0)
