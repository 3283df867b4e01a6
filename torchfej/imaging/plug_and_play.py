"""Priors given by a denoiser: alternate a step towards the data with a step of denoising."""

from collections.abc import Callable

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfej.imaging.network import STEPS, Network
from torchfej.imaging.scene import Scene
from torchfej.imaging.total_variation import total_variation
from torchfej.operators.tensors import require

Denoiser = Callable[[Tensor, Tensor], Tensor]

START_ITERATIONS = 10
_DENOISER_STEPS = 12
_FIRST_LEVEL = 25 / 255
_DAMPING = 0.23
# A denoiser that always sees the image the same way round amplifies its own artefacts.
_MIRRORS = ((), (-2, -1), (-2,), (-1,))


def with_denoiser(scene: Scene, denoiser: Denoiser, start_iterations: int) -> Tensor:
    """Half-quadratic splitting. The denoiser sees pixels and levels in the user's units."""

    def step(x: Tensor, index: int) -> Tensor:
        level, axes = _level(scene, (index + 1) / _DENOISER_STEPS), _MIRRORS[index % 4]
        x = x + _towards_data(scene, x, _DAMPING * (scene.noise / level).square())
        clean = denoiser(x.flip(axes) * scene.contrast, level * scene.contrast)
        require(clean.shape == x.shape, "The denoiser must return a tensor shaped like its input.")
        return clean.flip(axes).to(x.dtype) / scene.contrast

    x = total_variation(scene, start_iterations)
    for index in range(_DENOISER_STEPS):
        x = checkpoint(step, x, index, use_reentrant=False) if x.requires_grad else step(x, index)
    return x


def with_network(
    scene: Scene, network: Network, start_iterations: int = START_ITERATIONS
) -> list[Tensor]:
    """The same scheme as the network was trained in, and the estimate after each step.

    Training also set four numbers for each step: corrections to the level, to its dependence on
    the noise and to the damping, and a momentum.
    """
    x = previous = total_variation(scene, start_iterations)
    estimates = []
    for index in range(STEPS):
        louder, later, damped, momentum = network.schedule[index]
        level, axes = _level(scene, (index + 1) / STEPS + 0.3 * later), _MIRRORS[index % 4]
        ahead, previous = x.lerp(previous, -momentum), x
        change = _towards_data(scene, ahead, _DAMPING * damped.exp() * (scene.noise / level) ** 2)
        x = network((ahead + change).flip(axes), level * louder.exp(), change.flip(axes), index)
        x = x.flip(axes).maximum(scene.floor)
        estimates.append(x)
    return estimates


def _level(scene: Scene, progress: Tensor | float) -> Tensor:
    """Falls geometrically to the noise level as ``progress`` goes from 0 to 1."""
    first = (scene.noise.square() + _FIRST_LEVEL**2).sqrt()
    return first * (scene.noise / first) ** progress


def _towards_data(scene: Scene, x: Tensor, damping: Tensor) -> Tensor:
    """The ``d`` that minimises ``|blur(x + d) - nearest data|^2 + damping |d|^2``."""
    blurred = scene.blur(x)
    residual = scene.fft(scene.nearest_data(blurred) - blurred)
    return scene.inverse_fft(residual * scene.transfer.conj() * (scene.gain + damping).reciprocal())
