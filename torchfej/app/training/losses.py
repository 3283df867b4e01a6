"""What the network is asked to do in each stage of training."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfej.app.training.blurs import mismeasured, random_kernel
from torchfej.estimates.canvas import Canvas
from torchfej.estimates.noise import KERNEL_ERROR, estimate_noise
from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Blur
from torchfej.priors.choice import START_ITERATIONS
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.network import Network
from torchfej.priors.plug_and_play import as_trained
from torchfej.priors.total_variation import total_variation

_EARLY_STEP_WEIGHT = 0.03


def denoising_loss(network: Network, sharp: Tensor, rng: np.random.Generator) -> Tensor:
    """Remove white noise of a level between 2/255 and 45/255."""
    level = _log_uniform(2 / 255, 45 / 255, len(sharp), rng)
    restored = network(sharp + level * _white_noise(sharp, rng), level, torch.zeros_like(sharp))
    return _log_error(restored, sharp, 0.15 * level)


def deblurring_loss(network: Network, sharp: Tensor, rng: np.random.Generator) -> Tensor:
    """Undo a random blur through the whole solver, with the noise level estimated as in use."""
    count, side = len(sharp), int(rng.choice([9, 11, 13, 15, 17, 19, 21, 23, 27]))
    true_noise = _log_uniform(0.6 / 255, 14 / 255, count, rng)
    true_kernels = [random_kernel(side, rng) for _ in range(count)]
    # Kernel errors show only where the noise is low.
    kernels = [
        mismeasured(kernel, rng) if rng.random() < (0.85 if noise < 1.5 / 255 else 0.05) else kernel
        for kernel, noise in zip(true_kernels, true_noise, strict=True)
    ]
    kernel = torch.stack(kernels)[:, None]
    with torch.autocast("cpu", enabled=False):
        blurred = Blur(torch.stack(true_kernels)[:, None])(sharp)
        blurred = (blurred + true_noise * _white_noise(sharp, rng)).clamp(0, 1)
        # A patch is mostly border, so on most axes it is made periodic instead of given a margin.
        frame = [
            slice(side // 2, -(side // 2)) if rng.random() < 0.35 else slice(None) for _ in "yx"
        ]
        observation = Observation.of(blurred[..., *frame])
        # The patch stands for part of a larger image, whose contrast sets the defaults.
        contrast = _log_uniform(0.45, 1.2, count, rng).flatten().lerp(observation.contrast, 0.3)
        observation = replace(observation, contrast=contrast)
        noise = estimate_noise(observation, kernel).lerp(true_noise.flatten(), 0.6)
        noise = noise.maximum(KERNEL_ERROR * contrast)
        canvas = Canvas.around(observation, kernel, noise, torch.zeros(count), sharp.shape[2:])
        fidelity = Fidelity.of(Knowledge.of(canvas.sets(), canvas.start, 2), canvas.start, contrast)
    estimates = as_trained(fidelity, total_variation(fidelity, START_ITERATIONS), network)
    floor = noise.view(-1, 1, 1, 1) + 0.01
    errors = [
        _log_error(canvas.photograph(x * fidelity.contrast), sharp[..., *frame], floor)
        for x in estimates
    ]
    return errors[-1] + _EARLY_STEP_WEIGHT * sum(errors[:-1])


def _log_error(restored: Tensor, sharp: Tensor, floor: Tensor) -> Tensor:
    """PSNR up to sign and scale. The floor keeps empty patches from taking over."""
    error = (restored - sharp).square().mean((1, 2, 3), keepdim=True)
    return (error + floor**2).log().mean()


def _log_uniform(low: float, high: float, count: int, rng: np.random.Generator) -> Tensor:
    exponents = rng.uniform(math.log(low), math.log(high), (count, 1, 1, 1))
    return torch.from_numpy(exponents).exp().float()


def _white_noise(like: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape, dtype=np.float32))
