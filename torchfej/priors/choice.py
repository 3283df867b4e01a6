"""The choice of prior, and of how long it works."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from torchfej.operators.tensors import require
from torchfej.priors import plug_and_play
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.learned import network_for, read_network
from torchfej.priors.photon_variation import photon_variation
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.plug_and_play import (
    Denoiser,
    as_trained,
    descend,
    in_late_passes,
    in_users_units,
)
from torchfej.priors.total_variation import total_variation
from torchfej.priors.weights import SHIPPED_WEIGHTS

Prior = str | os.PathLike[str] | Denoiser
Propose = Callable[[Fidelity], Tensor]
"""From a problem to the likeliest image, on the problem's own scale."""

START_ITERATIONS = 10
"""Steps of total variation that start a denoiser."""

# By the number of dimensions. Stacks are often sparse, and the light of a bead gathers slowly.
_TV_ITERATIONS = {2: 15, 3: 60}
_TV_ITERATIONS_FROM_AFAR = {1: 200, 2: 40, 3: 60}
_PHOTON_ITERATIONS = {1: 200, 2: 60, 3: 30}
# By whether it is a colour photograph, whose light is less concentrated than a star's.
_PHOTON_START_ITERATIONS = {False: 40, True: 20}
# Whole images do best at a slightly lower level than the patches of training.
_TRAINED_NOISE_SHARE = 0.9
_SUBJECTS = {1: "signals", 3: "stacks"}


def choose_prior(
    prior: Prior | None, dims: int, iterations: int | None = None, *, is_blur: bool = False
) -> Propose:
    """``is_blur`` promises one blurred image on a canvas, and a near start: far fewer steps."""
    require(iterations is None or iterations >= 1, f"iterations must be >= 1, got {iterations}.")
    if prior is None:
        prior = "learned" if dims == 2 else "tv"

    def variation(fidelity: Fidelity, even_steps: int, photon_steps: int) -> Tensor:
        if isinstance(fidelity, PhotonFidelity):
            return photon_variation(
                fidelity, iterations or photon_steps, wraps=is_blur, may_repeat=not iterations
            )
        return total_variation(fidelity, iterations or even_steps, wraps=is_blur)

    def start(fidelity: Fidelity) -> Tensor:
        is_colour = any(each.chroma is not None for each in fidelity.known.measurements)
        return variation(fidelity, START_ITERATIONS, _PHOTON_START_ITERATIONS[is_colour])

    schedule = plug_and_play.FROM_NEAR if is_blur else plug_and_play.FROM_AFAR
    if callable(prior):
        return lambda data: descend(data, start(data), in_users_units(prior, data), schedule)
    name = os.fspath(prior).lower() if isinstance(prior, str | os.PathLike) else ""
    if name == "tv":
        steps = (_TV_ITERATIONS if is_blur else _TV_ITERATIONS_FROM_AFAR)[dims]
        return lambda fidelity: variation(fidelity, steps, _PHOTON_ITERATIONS[dims])
    require(
        name == "learned" or name.endswith(".safetensors"),
        f'prior must be "learned", "tv", a .safetensors file or a denoiser, got {prior!r}.',
    )
    require(
        dims == 2, f'The learned prior is for 2-D images. For {_SUBJECTS.get(dims)} use prior="tv".'
    )
    weights = SHIPPED_WEIGHTS if name == "learned" else Path(prior)

    def learned(fidelity: Fidelity) -> Tensor:
        network = network_for(weights, fidelity.start)
        if not is_blur:
            return descend(fidelity, start(fidelity), in_late_passes(network), schedule)
        fidelity = replace(fidelity, noise=_TRAINED_NOISE_SHARE * fidelity.noise)
        return as_trained(fidelity, start(fidelity), network)[-1]

    return learned


def check_prior(prior: str | Path | None, dims: int) -> None:
    """Raise now what would be raised for each image."""
    choose_prior(prior, dims)
    if isinstance(prior, Path):
        read_network(prior)
