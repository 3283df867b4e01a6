"""Training problems for `deblur`: under white noise, from a camera, and from a photon counter."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfej.app.training import camera, generated
from torchfej.app.training.blurs import mismeasured, random_kernel, resized
from torchfej.app.training.example import Draws, Example
from torchfej.estimates.noise import KERNEL_ERROR, Spectrum, estimate_noise, measure_noise
from torchfej.estimates.observation import Observation
from torchfej.estimates.reading import LAMP_DEPTH, SRGB_DEPTH
from torchfej.imaging.canvas import Canvas
from torchfej.operators.blur import Blur
from torchfej.operators.colour import srgb_to_light
from torchfej.operators.curves import SquareRoot
from torchfej.operators.tensors import spread
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.problem import Hints
from torchfej.sets.noise import NoiseModel

_KERNEL_SIDES = (7, 9, 11, 13, 15, 17, 19, 21, 23, 27)


def blurred(sharp: Tensor, draws: Draws) -> Example:
    """Blur and white noise, whose level is estimated as it is at inference."""
    count = len(sharp)
    true_noise = draws.log_uniform(0.6 / 255, 16 / 255, count)
    # The errors of a measured kernel show only where the noise is low.
    true_kernel, kernel, doubt = _kernels(sharp, (true_noise < 1.5 / 255).flatten().tolist(), draws)
    is_clean = draws.shared.random() < 0.04  # simulated, with the noise level stated
    if is_clean:
        true_noise, kernel, doubt = true_noise / 10, true_kernel, 0 * doubt
    seen = (Blur(true_kernel)(sharp) + true_noise * draws.white_noise(sharp)).clamp(0, 1)
    frame = _frame(kernel, draws)
    observation = Observation.of(seen[:, :, *frame])
    contrast, noise = draws.contrast_around(observation.contrast, 0.45, 1.2), true_noise.flatten()
    if not is_clean:
        noise = (
            estimate_noise(observation, kernel).lerp(noise, 0.6).maximum(KERNEL_ERROR * contrast)
        )
    model = NoiseModel(noise.hypot(doubt * contrast))
    return _example(
        observation, sharp, frame, kernel, model, Hints(contrast, torch.zeros(1, 1, 1, 1))
    )


def photographed(sharp: Tensor, draws: Draws) -> Example:
    """Blur through a simulated camera, decoded from sRGB to linear light.

    Some batches instead stay linear, with white noise and blown highlights, as research data has.
    """
    count, is_srgb = len(sharp), draws.shared.random() < (0.8 if sharp.shape[1] == 3 else 0.5)
    true_kernel, kernel, doubt = _kernels(sharp, [False] * count, draws)
    if is_srgb:
        scene = camera.with_highlights(srgb_to_light(sharp), draws)
        stored, sharp_stored = camera.recorded(Blur(true_kernel)(scene), scene, draws)
        light, truth = srgb_to_light(stored), srgb_to_light(sharp_stored)
        origin, span = torch.full((count,), -SRGB_DEPTH), torch.ones(count)
    else:
        truth, noise = camera.with_highlights(sharp, draws), draws.log_uniform(0.003, 0.04, count)
        light = (Blur(true_kernel)(truth) + noise * draws.white_noise(truth)).clamp(0, 1)
        origin = -LAMP_DEPTH * draws.log_uniform(0.5, 1.2, count).flatten()
        span = (1 - origin).sqrt() - (-origin).sqrt()
    roots = Observation.of((light - spread(origin, light)).sqrt())
    contrast = span * draws.contrast_around(roots.contrast / span, 0.45, 1.2)
    measured = measure_noise([Spectrum(roots, kernel)], KERNEL_ERROR * contrast)
    level = measured.level.maximum(KERNEL_ERROR * contrast).hypot(2 * doubt * contrast)
    frame = _frame(kernel, draws)
    seen = Observation.of(light[:, :, *frame])
    seen = replace(seen, white=torch.full((count,), 0.982))
    chroma = measured.chroma if sharp.shape[1] == 3 else None
    model = NoiseModel(level, SquareRoot(origin, -origin), chroma)
    hints = Hints(contrast, torch.zeros(1, 1, 1, 1), is_photograph=True)
    example = _example(seen, truth, frame, kernel, model, hints)
    return replace(example, white=spread((1 - origin).sqrt(), truth) / example.fidelity.contrast)


def counted(sharp: Tensor, draws: Draws) -> Example:
    """A blurred microscope specimen or star field, in photon counts."""
    count, rng = len(sharp), draws.own
    side = int(draws.shared.choice(_KERNEL_SIDES[2:]))
    kernel = torch.stack([random_kernel(side, rng, shakes=0.05) for _ in sharp])[:, None]
    peak = draws.log_uniform(15, 5000, count)
    glow = draws.log_uniform(1, 300, count) * torch.from_numpy(rng.random(peak.shape) < 0.4)
    truth = peak * torch.stack([generated.specimen(patch, rng) for patch in sharp]) + glow
    read_noise = draws.log_uniform(1, 4, count)
    photons = torch.from_numpy(rng.poisson(Blur(kernel)(truth).relu().numpy())).float()
    frame = _frame(kernel, draws)
    seen = Observation.of((photons + read_noise * draws.white_noise(truth))[:, :, *frame])
    origin = -(read_noise.flatten().square() + 1)
    contrast = seen.contrast_after(lambda values: (values - spread(origin, values)).relu().sqrt())
    contrast = contrast.maximum(draws.log_uniform(0.4, 1, count).flatten() * peak.flatten().sqrt())
    noise = (draws.log_uniform(0.45, 0.6, count).flatten()).maximum(KERNEL_ERROR * contrast)
    floor = glow.flatten() * torch.from_numpy(rng.random(count) < 0.6)
    seen = replace(seen, white=torch.full((count,), torch.inf))
    model, hints = (
        NoiseModel(noise, SquareRoot(origin, -origin)),
        Hints(contrast, spread(floor, truth)),
    )
    return replace(_example(seen, truth, frame, kernel, model, hints), scores_light=True)


def _example(
    seen: Observation,
    truth: Tensor,
    frame: list[slice],
    kernel: Tensor,
    noise: NoiseModel,
    hints: Hints,
) -> Example:
    """The patch is the canvas, and ``seen`` its ``frame``."""
    margins = [(part.start or 0,) * 2 for part in frame]
    fidelity, _ = Canvas.around(seen, Blur(kernel), noise, hints, margins).fidelity()
    if isinstance(fidelity, PhotonFidelity):
        truth = (truth - fidelity.origin).relu().sqrt()
    return Example(fidelity, truth[:, :, *frame] / fidelity.contrast, window=tuple(frame))


def _kernels(sharp: Tensor, are_measured: list[bool], draws: Draws) -> tuple[Tensor, ...]:
    """The true kernels, those given to the solver, and the extra noise allowed for their error."""
    scale, rng = min(1, sharp.shape[-1] / 64), draws.own  # a small patch must hold its kernel
    side = int(draws.shared.choice(_KERNEL_SIDES) * scale) | 1
    true = [random_kernel(side, rng) for _ in sharp]
    given, doubts = zip(*map(_as_given, true, are_measured, [rng] * len(true)), strict=True)
    return torch.stack(true)[:, None], torch.stack(given)[:, None], torch.tensor(doubts)


def _as_given(kernel: Tensor, is_measured: bool, rng: np.random.Generator) -> tuple[Tensor, float]:
    kind = rng.random()
    if kind < 0.06:  # guessed
        return resized(kernel, rng.uniform(0.9, 1.22)), 0.0
    if kind < 0.18:  # estimated from the image
        error = rng.uniform(0.7, 2)
        return mismeasured(kernel, rng, error), 0.005 * error * rng.random()
    if is_measured and kind < 0.8:
        return mismeasured(kernel, rng, rng.uniform(0.3, 1)), 0.0
    return kernel, 0.0


def _frame(kernel: Tensor, draws: Draws) -> list[slice]:
    """The observed part of a patch. A margin would take most of it, so most axes wrap instead."""
    reach = kernel.shape[-1] // 2
    return [slice(reach, -reach) if draws.shared.random() < 0.3 else slice(None) for _ in "yx"]
