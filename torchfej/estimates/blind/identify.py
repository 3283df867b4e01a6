"""The kernel of one photograph, and whether to use it."""

import enum
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.estimates.blind.defocus import disk_instead
from torchfej.estimates.blind.extent import where_it_holds
from torchfej.estimates.blind.judgement import Verdict, judged
from torchfej.estimates.blind.level import Level, gradient, squared
from torchfej.estimates.blind.planes import planes_of, was_a_jpeg
from torchfej.estimates.blind.polish import polished
from torchfej.estimates.blind.search import Found, search
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.estimates.blind.support import (
    centres,
    in_window,
    magnified,
    reach_of,
    shifted,
    tight,
    unit_sum,
)
from torchfej.estimates.observation import Observation
from torchfej.estimates.reading import may_be_srgb, read_curve, read_sensor
from torchfej.estimates.sensor import Light, Stated
from torchfej.operators.tensors import is_true

_LEAST_SIDE = 48
# An estimate's error acts like noise of this share of the sharp image's mean gradient.
_KERNEL_ERROR = 0.05


@dataclass(frozen=True)
class Identified:
    """Unless the photograph is blurred, the kernel is a single pixel.

    Attributes:
        kernel: ``(1, 1, h, w)``.
        light: As stated, or as found along with the kernel.
        error: The noise that the kernel's own error amounts to, over the image's deviation.
        holds: If some part is sharp: a coarse map that is 0 there and 1 elsewhere.
    """

    verdict: Verdict
    kernel: Tensor
    light: Light
    error: Tensor | None = None
    holds: Tensor | None = None


@torch.no_grad()
def identify(image: Tensor, stated: Stated, guess: Tensor | None = None) -> Identified:
    """For a ``(1, C, H, W)`` image and, perhaps, a ``(1, 1, h, w)`` guess of its kernel."""
    point, seen = image.new_ones(1, 1, 1, 1), Observation.of(image.detach())
    if image.is_meta:
        return Identified(Verdict.BLURRED, point, stated.light)
    if min(image.shape[2:]) < _LEAST_SIDE or not is_true(seen.brightest > seen.darkest):
        return Identified(Verdict.UNIDENTIFIED, point, stated.light)
    guess = None if guess is None else unit_sum(guess.detach().relu())
    light = _likely_light(seen, stated)
    planes = planes_of(seen, stated.white if light == "srgb" else None)
    found = search(planes, guess)
    level, kernel = found.level, found.kernel
    spectrum = PowerSpectrum(level, max(32, 2 * reach_of(kernel)))
    verdict = judged(found, spectrum)
    if verdict is not Verdict.BLURRED:
        return Identified(verdict, point, light)
    if light == "auto":
        light = "srgb" if is_true(read_curve(seen, _at_full_size(kernel, found), stated)) else "linear"
    noise = read_sensor(level.frame(level.pixels), kernel, Stated()).noise[0]
    sharp = found.sharp
    import os
    if (disk := disk_instead(spectrum, kernel)) is not None:
        kernel = disk
    elif not os.environ.get("NOPOLISH"):
        kernel, sharp = polished(level, magnified(kernel, 1), sharp, noise)
    kernel = _at_full_size(kernel, found)
    holds = where_it_holds(planes, kernel, found.scale, noise)
    error = _KERNEL_ERROR * level.frame(squared(gradient(sharp))).mean().sqrt() / (4 * level.frame(level.pixels).std())
    kernel = _placed(kernel, point if guess is None else guess)
    return Identified(verdict, kernel, light, error, holds if holds.min() < 0.5 else None)


def _likely_light(seen: Observation, stated: Stated) -> Light:
    """As far as it can be told without a kernel. A JPEG is a photograph."""
    if stated.light != "auto":
        return stated.light
    if stated.is_of_a_detector or not is_true(may_be_srgb(seen, stated.white)):
        return "linear"
    return "srgb" if was_a_jpeg(seen) else "auto"


def _at_full_size(kernel: Tensor, found: Found) -> Tensor:
    return tight(kernel if found.scale == 1 else magnified(kernel, 1 / found.scale))


def _placed(kernel: Tensor, like: Tensor) -> Tensor:
    """In the least window that holds it, with its centre of mass where that of ``like`` is."""
    shift = (centres(like) - centres(kernel)).round().long()
    room = [taps + 2 * abs(each) for taps, each in zip(kernel.shape[2:], shift[0].tolist(), strict=True)]
    return tight(shifted(in_window(kernel, room), shift, wraps=False))
