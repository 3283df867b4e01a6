"""Training problems for `deblur`: under white noise, from a camera, and from a photon counter."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfej.app.training import camera, generated
from torchfej.app.training.blurs import mismeasured, random_kernel, resized
from torchfej.app.training.example import Draws, Example, of_one_shape
from torchfej.core.colour import srgb_to_light
from torchfej.core.curves import SquareRoot
from torchfej.core.fourier import pad, power, transfer_function
from torchfej.core.tensors import spread
from torchfej.estimates.noise import KERNEL_ERROR, Noise, estimate_noise
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import Patches
from torchfej.estimates.reading import LAMP_DEPTH, SRGB_DEPTH
from torchfej.imaging.canvas import on_canvas
from torchfej.operators.blur import Blur
from torchfej.operators.kernels import gaussian_kernel
from torchfej.priors.problem import Hints
from torchfej.priors.regime import Regime
from torchfej.sets.noise import NoiseModel

_KERNEL_SIDES = (7, 9, 11, 13, 15, 17, 19, 21, 23, 27)
_SHORT_START = 10


def blurred(sharp: Tensor, draws: Draws, is_blurred: bool = True) -> Example:
    """Blur and noise in linear light. The level is estimated as it is at inference."""
    count = len(sharp)
    quietest, loudest = (0.6, 16) if is_blurred else (0.2, 6) if draws.chance(0.3) else (4, 60)
    true_noise = draws.log_uniform(quietest / 255, loudest / 255, count)
    # The errors of a measured kernel show only where the noise is low.
    are_measured = (true_noise < 1.5 / 255).flatten().tolist()
    true_kernel, kernel, doubt = _kernels(sharp, are_measured, draws, is_blurred)
    kind = draws.rng.random()
    is_clean, is_coarse = is_blurred and kind < 0.04, is_blurred and kind > 0.93
    if is_clean:  # simulated, with the noise level stated
        true_noise, kernel, doubt = true_noise / 10, true_kernel, 0 * doubt
    grain, harm = _grain(sharp, kernel, draws) if is_coarse else (draws.white_noise(sharp), None)
    seen = Blur(true_kernel)(sharp) + true_noise * grain
    observation = _framed(seen.clamp(0, 1) if kind < 0.6 else seen, kernel, draws)
    contrast, noise = draws.contrast_around(observation.contrast), true_noise.flatten()
    least, colouring = KERNEL_ERROR * contrast, 0 * noise
    if harm is not None:
        white = estimate_noise(observation, kernel)
        noise = (noise * harm).maximum(white).maximum(least)
        colouring = 1 - white.maximum(least) / noise
    elif not is_blurred:
        noise = noise * draws.log_uniform(0.93, 1.1, count).flatten()
    elif not is_clean:
        noise = estimate_noise(observation, kernel).lerp(noise, 0.7).maximum(least)
    hints = Hints(contrast, torch.zeros_like(true_noise), colouring=colouring)
    return _example(observation, sharp, kernel, NoiseModel(noise.hypot(doubt * contrast)), hints)


def overexposed(sharp: Tensor, draws: Draws) -> Example:
    """As `blurred`, with much of the scene black or white, as in a drawing or a scanned page."""
    middle = sharp.mean((1, 2, 3), keepdim=True)
    stretched = (sharp - middle) * draws.log_uniform(1.5, 20, len(sharp)) + 0.7
    return blurred(stretched.clamp(0, 1), draws)


def microscoped(sharp: Tensor, draws: Draws) -> Example:
    """A specimen or a star field under white noise, as when read noise outweighs the photons'."""
    scene = torch.stack([generated.specimen(patch, draws.rng) for patch in sharp])
    kernel, noise = _lenses(sharp, draws), draws.log_uniform(0.003, 0.1, len(sharp))
    blurred = Blur(kernel)(scene)
    peak = blurred.amax((1, 2, 3), keepdim=True).clamp_min(0.1)
    sky = peak * draws.log_uniform(0.003, 3, len(sharp))
    noise = noise * peak if draws.chance(0.5) else noise
    seen = _framed(blurred + sky + noise * draws.white_noise(scene), kernel, draws)
    contrast = seen.contrast * draws.log_uniform(0.5, 1.5, len(sharp)).flatten()
    model = NoiseModel(noise.flatten().maximum(KERNEL_ERROR * contrast))
    hints = Hints(contrast, torch.zeros_like(noise), colouring=0 * contrast)
    # A star's own pixel would outweigh any harm to the sky around it.
    return _example(seen, scene + sky, kernel, model, hints, white=(sky + 2 * peak).flatten())


def photographed(
    sharp: Tensor, draws: Draws, is_blurred: bool = True, is_night: bool = False
) -> Example:
    """Blur through a simulated camera, decoded from sRGB to linear light.

    Some batches instead stay linear, with white noise and blown highlights, as research data has.
    """
    count, is_srgb = len(sharp), is_night or draws.chance(0.75 if sharp.shape[1] == 3 else 0.35)
    true_kernel, kernel, doubt = _kernels(sharp, [False] * count, draws, is_blurred)
    harm = torch.zeros(count)
    if is_srgb:
        light_up = camera.at_night if is_night else camera.with_highlights
        scene = light_up(srgb_to_light(sharp), draws)
        photons = draws.log_uniform(*((600, 20_000) if is_blurred else (20, 2000)), count)
        stored, sharp_stored = camera.recorded(Blur(true_kernel)(scene), scene, photons, draws)
        if is_blurred and draws.chance(0.07):  # film
            strength = draws.log_uniform(0.005, 0.04, count)
            grain, harm = _grain(sharp, kernel, draws)
            stored, harm = (stored + strength * grain).clamp(0, 1), strength.flatten() * harm
        light, truth = srgb_to_light(stored), srgb_to_light(sharp_stored)
        origin, span = torch.full((count,), -SRGB_DEPTH), torch.ones(count)
    else:
        truth = camera.with_highlights(camera.with_highlights(sharp, draws), draws)
        noise = draws.log_uniform(*((0.003, 0.04) if is_blurred else (0.015, 0.2)), count)
        light = (Blur(true_kernel)(truth) + noise * draws.white_noise(truth)).clamp(0, 1)
        origin = -LAMP_DEPTH * draws.log_uniform(0.5, 1.2, count).flatten()
        span = (1 - origin).sqrt() - (-origin).sqrt()
    roots = Observation.of((light - spread(origin, light)).sqrt())
    contrast = span * draws.contrast_around(roots.contrast / span)
    least = KERNEL_ERROR * contrast
    measured = Noise.of(roots, Patches.of(roots), kernel)
    measured = measured._replace(level=measured.level.maximum(least).maximum(harm))
    level = measured.level.hypot(2 * doubt * contrast)
    seen = replace(_framed(light, kernel, draws), white=torch.full((count,), 0.982))
    chroma = measured.chroma if sharp.shape[1] == 3 else None
    model = NoiseModel(level, SquareRoot(origin, -origin), chroma)
    regime = Regime.NIGHT if is_night else Regime.PHOTOGRAPH if is_srgb else Regime.HIGHLIGHTS
    hints = Hints(contrast, spread(0 * contrast, light), regime, measured.colouring(least))
    return _example(seen, truth, kernel, model, hints, white=torch.ones(count))


def counted(sharp: Tensor, draws: Draws, is_blurred: bool = True) -> Example:
    """A specimen or a star field in photon counts, at times with a wrong PSF or a short start."""
    count, rng = len(sharp), draws.rng
    true_kernel = kernel = _lenses(sharp, draws) if is_blurred else torch.ones(1, 1, 1, 1)
    if is_blurred:
        factors = np.where(rng.random(count) < 0.2, rng.uniform(0.8, 1.25, count), 1)
        kernel = torch.stack([*map(resized, true_kernel[:, 0], factors.tolist())])[:, None]
        peak, glow = draws.log_uniform(15, 20_000, count), draws.log_uniform(1, 300, count)
    else:  # down to a few photons
        peak, glow = draws.log_uniform(2, 300, count), draws.log_uniform(0.03, 10, count)
    glow = glow * torch.from_numpy(rng.random(peak.shape) < 0.4)
    truth = peak * torch.stack([generated.specimen(patch, rng) for patch in sharp]) + glow
    read_noise = draws.log_uniform(1 if is_blurred else 0.05, 4, count)
    photons = torch.from_numpy(rng.poisson(Blur(true_kernel)(truth).relu().numpy())).float()
    seen = _framed(photons + read_noise * draws.white_noise(truth), kernel, draws)
    origin = -(read_noise.flatten().square() + 1)
    contrast = seen.contrast_after(lambda values: (values - spread(origin, values)).relu().sqrt())
    contrast = contrast.maximum(draws.log_uniform(0.4, 1, count).flatten() * peak.flatten().sqrt())
    noise = draws.log_uniform(0.45, 0.6, count).flatten().maximum(KERNEL_ERROR * contrast)
    floor = glow.flatten() * torch.from_numpy(rng.random(count) < 0.6)
    seen = replace(seen, white=torch.full((count,), torch.inf))
    model = NoiseModel(noise, SquareRoot(origin, -origin))
    hints = Hints(contrast, spread(floor, truth), Regime.COUNTS, colouring=0 * contrast)
    iterations = _SHORT_START if draws.chance(0.2) else None
    return _example(seen, truth, kernel, model, hints, iterations=iterations)


def _framed(patches: Tensor, kernel: Tensor, draws: Draws) -> Observation:
    """The observed part of a patch. A margin would take most of it, so many axes wrap instead."""
    reach = kernel.shape[-1] // 2
    frame = [slice(reach, -reach or None) if draws.chance(0.45) else slice(None) for _ in "yx"]
    return Observation.of(patches[:, :, *frame])


def _example(
    seen: Observation, truth: Tensor, kernel: Tensor, noise: NoiseModel, hints: Hints, **more: Any
) -> Example:
    """The patch is the canvas, and ``seen`` its middle. ``more`` is as for `Example`."""
    sides = seen.pixels.shape[2:]
    margins = [((truth.shape[-1] - side) // 2,) * 2 for side in sides]
    problem = on_canvas(seen, Blur(of_one_shape(kernel, truth)), noise, hints, margins)[0]
    return Example(problem, truth, frame=pad(torch.ones(sides), margins), **more)


def _lenses(sharp: Tensor, draws: Draws) -> Tensor:
    side = int(draws.rng.choice(_KERNEL_SIDES[2:]))
    return torch.stack([random_kernel(side, draws.rng, shakes=0.05) for _ in sharp])[:, None]


def _grain(like: Tensor, kernel: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Coarse noise of unit level, and roughly its level where the blur hides the scene."""
    clump = gaussian_kernel(draws.rng.uniform(0.5, 1.5))
    clump, white = clump / clump.norm(), draws.white_noise(like)
    white = white[:, :1].expand_as(like) if draws.chance(0.4) else white
    amplitude, gain = (power(transfer_function(each, like.shape[2:])) for each in (clump, kernel))
    harm = (amplitude * (gain < 0.035)).flatten(1).amax(1).sqrt()
    return Blur(clump)(white), harm * draws.log_uniform(0.6, 1.4, len(like)).flatten()


def _kernels(
    sharp: Tensor, are_measured: list[bool], draws: Draws, is_blurred: bool
) -> tuple[Tensor, ...]:
    """The true kernels, those given to the solver, and the extra noise allowed for their error."""
    if not is_blurred:
        return torch.ones(1, 1, 1, 1), torch.ones(1, 1, 1, 1), torch.zeros(len(sharp))
    scale, rng = sharp.shape[-1] / 64, draws.rng  # a patch must hold its kernel
    scale = scale if draws.chance(0.35) else min(1, scale)
    side = int(draws.rng.choice(_KERNEL_SIDES) * scale) | 1
    true = [random_kernel(side, rng) for _ in sharp]
    given, doubts = zip(*map(_as_given, true, are_measured, [rng] * len(true)), strict=True)
    return torch.stack(true)[:, None], torch.stack(given)[:, None], torch.tensor(doubts)


def _as_given(kernel: Tensor, is_measured: bool, rng: np.random.Generator) -> tuple[Tensor, float]:
    kind = rng.random()
    if kind < 0.04:  # guessed
        return resized(kernel, rng.uniform(0.9, 1.22)), 0.0
    if kind < 0.14:  # estimated from the image
        error = rng.uniform(0.7, 2)
        return mismeasured(kernel, rng, error), 0.005 * error * rng.random()
    if is_measured and kind < 0.8:
        return mismeasured(kernel, rng, rng.uniform(0.3, 1)), 0.0
    return kernel, 0.0
