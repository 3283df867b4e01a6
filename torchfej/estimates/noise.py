"""The noise of an image: its level, and how far it is from white.

A blur empties bands of frequencies, and the noise is read there. Without one, no band is free of
the scene everywhere, so it is read in the flattest patches.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import ratio, root
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import Flat, Patches
from torchfej.estimates.stopbands import Stopbands

KERNEL_ERROR = 1.2 / 255
"""A real kernel is a little wrong, which acts like noise of this size relative to the contrast."""

_EMPTIED = 0.1  # where a blur's power gain is under this, a band holds little of the scene
_LIKE_NOISE = 0.2  # from this share of flat patches up, a band is noise. White noise has 0.7
# Grain is stronger by this factor below the band that shows it, where the scene hides it.
_BELOW_THE_BAND = 1.2
_EVEN, _NO_PATTERN = (1.35, 1.1), (0.32, 0.42)  # tails and flatness, from a scene's to a grain's
_LUMA_SIGNAL = 1.4  # a little of the scene passes any filter, and nearly all of it is luma
# Unlike print, coarse noise leaves no patch with less detail than its level over this.
_STEEPEST = 2.25
_LEAST_SIDE = 64  # a smaller image has too few samples in a lower band


class Noise(NamedTuple):
    """``(B,)`` each."""

    white: Tensor  # the level in the finest frequencies
    level: Tensor  # that of white noise that would harm a restoration as much as the real noise
    rms: Tensor  # the noise's size in a pixel, which is less than `level` if it is coloured
    chroma: Tensor  # how many times less colour is to be trusted than brightness
    is_pure: Tensor  # whether a blur has emptied the finest frequencies of the scene

    @classmethod
    def of(
        cls, seen: Observation, patches: Patches, kernel: Tensor | None, is_white: bool = False
    ) -> "Noise":
        """Demosaicing, denoising, resampling and JPEG empty the finest frequencies, and chroma most
        of all. Noise is white unless a coarser band holds more than the scene explains.
        """
        unit, flat, is_drawn = seen.contrast.detach(), patches.flattest(), patches.is_drawn()
        white, luma = (each.masked_fill(is_drawn, 0) for each in (flat.white, flat.luma))
        is_pure, bands = torch.zeros_like(is_drawn), None
        if kernel is not None and kernel.shape[2:].numel() > 1:
            bands = Stopbands.of(seen, kernel)
            is_pure = (bands.passed < _EMPTIED / 4) & (bands.white > 0)
            is_better = is_pure | ((bands.white < white) & (bands.white > 0))
            white, luma = bands.white.where(is_better, white), bands.luma.where(is_better, luma)
        if is_white or seen.pixels.ndim != 4 or min(seen.pixels.shape[2:]) < _LEAST_SIDE:
            return cls(white := white * unit, white, white, torch.ones_like(white), is_pure)

        colour = root((1.5 * white.square() - luma.square() / 2).relu())
        processed = _how_much_more(luma, _LUMA_SIGNAL * colour.clamp_min(KERNEL_ERROR / 3))
        if bands is None:
            middle, is_noise = _at_half_size(seen, flat, has_colour=6 * colour > luma)
            is_noise, grain = is_noise * ~is_drawn, torch.zeros_like(white)
            # If no patch is flat, the flattest show the scene, unless a camera's colours tell.
            is_flat = _ramp(flat.share, 0, _LIKE_NOISE / 20)
            is_noise = is_noise if seen.pixels.shape[1] == 3 else is_noise * is_flat
            white = white * is_flat.maximum(is_noise)
        else:
            middle, is_noise, grain = _in_lower_bands(bands)
        coloured = _how_much_more(middle, luma.clamp_min(KERNEL_ERROR)).maximum(processed)
        level = white.lerp(middle.maximum(luma), is_noise * coloured)
        # A band's share of the spectrum is its share of a pixel's variance.
        rms = root(white.square().lerp(level.square(), 0.7) + 0.09 * grain.square())
        chroma = 1 + processed * is_noise
        return cls(white * unit, level.maximum(grain) * unit, rms * unit, chroma, is_pure)

    @classmethod
    def at_least(cls, seen: Observation, patches: Patches) -> "Noise":
        """White noise that is beyond doubt, with which a stated level can be checked."""
        flat = patches.flattest()
        is_plain = flat.share > _LIKE_NOISE / 8
        white = flat.white * is_plain * seen.contrast.detach()
        return cls(white, white, white, torch.ones_like(white), is_plain)

    def colouring(self, least: Tensor) -> Tensor:
        """From 0 for white noise, to 1. Levels under ``least`` do not matter."""
        return (1 - ratio(self.white.maximum(least), self.level.maximum(least))).relu()


def estimate_noise(pixels: Tensor | Observation, kernel: Tensor | None = None) -> Tensor:
    """``(B,)``: the standard deviation of a batch's white noise, or zero if none shows."""
    seen = pixels if isinstance(pixels, Observation) else Observation.of(pixels)
    return Noise.of(seen, Patches.of(seen), kernel, is_white=True).white


def _at_half_size(seen: Observation, flat: Flat, has_colour: Tensor) -> tuple[Tensor, Tensor]:
    """With no blur: the level an octave lower, and from 0 to 1, how surely that is noise."""
    smaller = F.avg_pool2d(seen.pixels, 2)
    sizes = smaller, F.avg_pool2d(smaller, 2)
    half, quarter = (Patches.of(replace(seen, pixels=each)).flattest() for each in sizes)
    # Noise has a flat spectrum, or in a camera's colours one that levels off.
    levels_off = _ramp(ratio(quarter.luma, half.luma), 1.15, 1) * has_colour
    is_noise = _ramp(half.share, _LIKE_NOISE / 2, _LIKE_NOISE).maximum(levels_off)
    return 2 * half.luma, is_noise * (half.luma < _STEEPEST * flat.detail)


def _in_lower_bands(bands: Stopbands) -> tuple[Tensor, Tensor, Tensor]:
    """Under a blur: the middle band's level, how surely that is noise, and the level of grain."""
    coarse, middle = bands.levels.unbind(1)
    is_grain, is_noise = _ramp(bands.gains, _EMPTIED, 0.4 * _EMPTIED).unbind(1)
    # Grain is alike everywhere, unlike what a wrong kernel leaves, and is no pattern.
    is_grain = is_grain * _ramp(bands.tails, *_EVEN) * _ramp(bands.flatness, *_NO_PATTERN)
    finer = _BELOW_THE_BAND * middle.maximum(bands.luma).clamp_min(KERNEL_ERROR)
    return middle, is_noise, _BELOW_THE_BAND * coarse * is_grain * _how_much_more(coarse, finer)


def _how_much_more(strong: Tensor, weak: Tensor) -> Tensor:
    """From 0 for two levels that chance could part, to 1."""
    return _ramp(ratio(strong, weak), 1.25, 1.75)


def _ramp(values: Tensor, start: float, end: float) -> Tensor:
    return ((values - start) / (end - start)).clamp(0, 1)
