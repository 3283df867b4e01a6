"""Priors given by a denoiser: alternate a step towards the data with a step of denoising."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfej.imaging.network import STEPS, Network
from torchfej.imaging.scene import Scene
from torchfej.imaging.total_variation import total_variation

Denoiser = Callable[[Tensor, Tensor], Tensor]

START_ITERATIONS = 8
_DENOISER_STEPS = 12
_FIRST_LEVEL = 25 / 255
_DAMPING = 0.5


def with_denoiser(scene: Scene, denoiser: Denoiser, start_iterations: int) -> Tensor:
    """Half-quadratic splitting. The denoiser sees pixels and levels in the user's units."""

    def step(x: Tensor, progress: float) -> Tensor:
        level = _level(scene, progress)
        x = _towards_data(scene, x, _DAMPING * (scene.noise / level).square())
        return denoiser(x * scene.contrast, level * scene.contrast).to(x.dtype) / scene.contrast

    x = total_variation(scene, start_iterations)
    for index in range(_DENOISER_STEPS):
        progress = (index + 1) / _DENOISER_STEPS
        x = (
            checkpoint(step, x, progress, use_reentrant=False)
            if x.requires_grad
            else step(x, progress)
        )
    return x


def with_network(
    scene: Scene, network: Network, start_iterations: int = START_ITERATIONS
) -> list[Tensor]:
    """The same scheme as the network was trained in, and the estimate after each step.

    Training also set four numbers for each step: corrections to the level, to its dependence on
    the noise and to the damping, and a momentum.
    """
    x = previous = total_variation(scene, start_iterations)
    estimates, memory = [], None
    for index in range(STEPS):
        louder, later, damped, momentum = network.schedule[index].to(x.dtype)
        level = _level(scene, (index + 0.5) / STEPS + 0.3 * later)
        damping = _DAMPING * damped.exp() * (scene.noise / level).square()
        ahead, previous = x.lerp(previous, -momentum), x
        x, memory = network(
            _towards_data(scene, ahead, damping), level * louder.exp(), index, memory
        )
        x = x.maximum(scene.floor)
        estimates.append(x)
    return estimates


def _level(scene: Scene, progress: Tensor | float) -> Tensor:
    """Falls geometrically to the noise level as ``progress`` goes from 0 to 1."""
    first = (scene.noise.square() + _FIRST_LEVEL**2).sqrt()
    return first * (scene.noise / first) ** progress


def _towards_data(scene: Scene, x: Tensor, damping: Tensor) -> Tensor:
    """Minimise ``|blur(z) - data|^2 + damping |z - x|^2``, for the data nearest to ``blur(x)``."""
    blurred = scene.inverse_fft(scene.fft(x) * scene.transfer)
    residual = scene.fft(scene.nearest_data(blurred) - blurred)
    return x + scene.inverse_fft(
        residual * (scene.transfer.conj() * torch.reciprocal(scene.gain + damping))
    )
