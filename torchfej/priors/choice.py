"""The choice of prior, and of how long it works."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from torchfej.operators.tensors import require
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.first_network import FirstNetwork
from torchfej.priors.learned import AnyNetwork, network_for, read_network
from torchfej.priors.photon_variation import gathered, photon_variation, with_points_gathered
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.plug_and_play import FROM_AFAR, FROM_NEAR, Denoiser, descend, in_users_units
from torchfej.priors.total_variation import total_variation
from torchfej.priors.unrolled import Kind, unrolled
from torchfej.priors.weights import SHIPPED_WEIGHTS

Prior = str | os.PathLike[str] | Denoiser
Propose = Callable[[Fidelity], Tensor]
"""From a problem to the likeliest image, on the problem's own scale."""

# Steps of total variation, by the number of dimensions. A stack needs more, since it is often
# sparse, and a bead takes many steps to contract to a point.
_TV_ITERATIONS = {2: 15, 3: 60}
_TV_ITERATIONS_FROM_AFAR = {1: 200, 2: 40, 3: 60}
_PHOTON_ITERATIONS = {1: 200, 2: 60, 3: 30}
# Steps that start a denoiser: of total variation, or for a photograph of Richardson-Lucy.
_START_ITERATIONS, _PHOTON_START_ITERATIONS, GATHERING_STEPS = 10, 40, 8
# Extra predictions of the unobserved margin in each data step. With so few passes, the border would
# otherwise converge later than the rest.
_REFILLS = 3


def choose_prior(prior: Prior | None, dims: int, iterations: int | None = None) -> Propose:
    require(iterations is None or iterations >= 1, f"iterations must be >= 1, got {iterations}.")
    if prior is None:
        prior = "learned" if dims == 2 else "tv"
    if callable(prior) and not isinstance(prior, AnyNetwork):
        return partial(_with_denoiser, prior, iterations)
    weights = prior if isinstance(prior, AnyNetwork) else weights_of(prior)
    if weights is None:
        return partial(_with_variation, iterations)
    subject = "signals" if dims == 1 else "stacks"
    require(dims == 2, f'The learned prior is for 2-D images. For {subject} use prior="tv".')
    return lambda data: deque(passes(data, network_for(weights, data.start), iterations), 1)[0]


def weights_of(prior: str | os.PathLike[str]) -> Path | None:
    """The file that a prior's name stands for, or None for total variation."""
    name = os.fspath(prior).lower() if isinstance(prior, str | os.PathLike) else ""
    require(
        name in ("learned", "tv") or name.endswith(".safetensors"),
        f'prior must be "learned", "tv", a .safetensors file or a denoiser, got {prior!r}.',
    )
    return None if name == "tv" else SHIPPED_WEIGHTS if name == "learned" else Path(prior)


def passes(
    fidelity: Fidelity, network: AnyNetwork, iterations: int | None = None
) -> Iterator[Tensor]:
    """The learned prior's estimates, of which the last is its proposal."""
    if isinstance(network, FirstNetwork):
        return network.passes(fidelity, _rough(fidelity, iterations))
    kind = Kind.of(fidelity)
    if isinstance(fidelity, PhotonFidelity) and kind is Kind.PHOTOGRAPH and not iterations:
        x = gathered(fidelity, GATHERING_STEPS)
    else:
        x = _rough(fidelity, iterations)
    return unrolled(replace(fidelity, refills=_REFILLS), x, network, kind)


def check_prior(prior: str | Path | None, dims: int) -> None:
    """Raise now what would be raised for each image."""
    choose_prior(prior, dims)
    if isinstance(prior, Path):
        read_network(prior)


def _with_denoiser(denoiser: Denoiser, iterations: int | None, fidelity: Fidelity) -> Tensor:
    x, schedule = _rough(fidelity, iterations), FROM_NEAR if fidelity.is_blur else FROM_AFAR
    return descend(fidelity, x, in_users_units(denoiser, fidelity), schedule)


def _with_variation(iterations: int | None, fidelity: Fidelity) -> Tensor:
    steps = (_TV_ITERATIONS if fidelity.is_blur else _TV_ITERATIONS_FROM_AFAR)[fidelity.dims]
    x = _variation(fidelity, iterations, steps, _PHOTON_ITERATIONS[fidelity.dims])
    if fidelity.is_blur and fidelity.dims == 3 and not isinstance(fidelity, PhotonFidelity):
        return with_points_gathered(fidelity, x, 2 * (iterations or steps))
    return x


def _rough(fidelity: Fidelity, iterations: int | None) -> Tensor:
    photon_steps = _PHOTON_START_ITERATIONS // (2 if Kind.of(fidelity) is Kind.PHOTOGRAPH else 1)
    return _variation(fidelity, iterations, _START_ITERATIONS, photon_steps)


def _variation(fidelity: Fidelity, iterations: int | None, steps: int, photon_steps: int) -> Tensor:
    if isinstance(fidelity, PhotonFidelity):
        return photon_variation(fidelity, iterations or photon_steps, may_repeat=not iterations)
    return total_variation(fidelity, iterations or steps)
