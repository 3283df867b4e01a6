"""The choice of prior."""

import os
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from torchfej.imaging import plug_and_play, total_variation
from torchfej.imaging.learned import SHIPPED_WEIGHTS, learned, read_network
from torchfej.imaging.plug_and_play import Denoiser
from torchfej.imaging.scene import Scene
from torchfej.operators.tensors import require

Prior = str | os.PathLike[str] | Denoiser


def choose_prior(
    prior: Prior | None, dims: int, iterations: int | None
) -> Callable[[Scene], Tensor]:
    """A function from a scene to its restored canvas."""
    require(iterations is None or iterations >= 1, f"iterations must be >= 1, got {iterations}.")
    if prior is None:
        prior = "learned" if dims == 2 else "tv"
    start = iterations or plug_and_play.START_ITERATIONS
    if callable(prior):
        return lambda scene: plug_and_play.with_denoiser(scene, prior, start)
    name = os.fspath(prior).lower() if isinstance(prior, str | os.PathLike) else ""
    if name == "tv":
        steps = iterations or total_variation.ITERATIONS[dims]
        return lambda scene: total_variation.total_variation(scene, steps)
    require(
        name == "learned" or name.endswith(".safetensors"),
        f'prior must be "learned", "tv", a .safetensors file or a denoiser, got {prior!r}.',
    )
    require(dims == 2, 'The learned prior is for 2-D images. For stacks use prior="tv".')
    weights = SHIPPED_WEIGHTS if name == "learned" else Path(prior)
    return lambda scene: learned(scene, weights, start)


def check_prior(prior: str | Path | None, dims: int) -> None:
    """Raise now what `deblur` would raise for each image."""
    choose_prior(prior, dims, None)
    if isinstance(prior, Path):
        read_network(prior)
