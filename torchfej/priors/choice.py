"""The choice of prior, and of how long it works."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from torchfej.operators.tensors import require
from torchfej.priors import plug_and_play
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.first_network import FirstNetwork
from torchfej.priors.learned import AnyNetwork, network_for, read_network
from torchfej.priors.photon_variation import gathered, photon_variation
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.plug_and_play import Denoiser, descend, in_users_units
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
_SUBJECTS = {1: "signals", 3: "stacks"}


def choose_prior(
    prior: Prior | None, dims: int, iterations: int | None = None, *, is_blur: bool = False
) -> Propose:
    """``is_blur`` means one blurred image, which is a good start and needs far fewer steps."""
    require(iterations is None or iterations >= 1, f"iterations must be >= 1, got {iterations}.")
    if prior is None:
        prior = "learned" if dims == 2 else "tv"

    def learned(weights: Path | AnyNetwork) -> Propose:
        require(
            dims == 2,
            f'The learned prior is for 2-D images. For {_SUBJECTS.get(dims)} use prior="tv".',
        )
        return lambda data: deque(
            passes(data, network_for(weights, data.start), is_blur, iterations), maxlen=1
        )[0]

    if isinstance(prior, AnyNetwork):
        return learned(prior)
    schedule = plug_and_play.FROM_NEAR if is_blur else plug_and_play.FROM_AFAR
    if callable(prior):
        return lambda data: descend(
            data, _rough(data, iterations, is_blur), in_users_units(prior, data), schedule
        )
    if (weights := weights_of(prior)) is not None:
        return learned(weights)
    steps = (_TV_ITERATIONS if is_blur else _TV_ITERATIONS_FROM_AFAR)[dims]
    return lambda data: _variation(data, iterations, is_blur, steps, _PHOTON_ITERATIONS[dims])


def weights_of(prior: str | os.PathLike[str]) -> Path | None:
    """The file that a prior's name stands for, or None for total variation."""
    name = os.fspath(prior).lower() if isinstance(prior, str | os.PathLike) else ""
    require(
        name in ("learned", "tv") or name.endswith(".safetensors"),
        f'prior must be "learned", "tv", a .safetensors file or a denoiser, got {prior!r}.',
    )
    return None if name == "tv" else SHIPPED_WEIGHTS if name == "learned" else Path(prior)


def passes(
    fidelity: Fidelity, network: AnyNetwork, is_blur: bool, iterations: int | None = None
) -> Iterator[Tensor]:
    """The learned prior's estimates, of which the last is its proposal."""
    if isinstance(network, FirstNetwork):
        x = _rough(fidelity, iterations, is_blur)
        return (
            network.deblurring(fidelity, x) if is_blur else iter([network.restoring(fidelity, x)])
        )
    kind = Kind.of(fidelity, is_blur)
    if isinstance(fidelity, PhotonFidelity) and kind is Kind.PHOTOGRAPH and not iterations:
        x = gathered(fidelity, GATHERING_STEPS)
    else:
        x = _rough(fidelity, iterations, is_blur)
    return unrolled(replace(fidelity, refills=_REFILLS), x, network, kind)


def check_prior(prior: str | Path | None, dims: int) -> None:
    """Raise now what would be raised for each image."""
    choose_prior(prior, dims)
    if isinstance(prior, Path):
        read_network(prior)


def _rough(fidelity: Fidelity, iterations: int | None, is_blur: bool) -> Tensor:
    is_photograph = Kind.of(fidelity, is_blur) is Kind.PHOTOGRAPH
    photon_steps = _PHOTON_START_ITERATIONS // (2 if is_photograph else 1)
    return _variation(fidelity, iterations, is_blur, _START_ITERATIONS, photon_steps)


def _variation(
    fidelity: Fidelity, iterations: int | None, is_blur: bool, even_steps: int, photon_steps: int
) -> Tensor:
    if isinstance(fidelity, PhotonFidelity):
        steps = iterations or photon_steps
        return photon_variation(fidelity, steps, wraps=is_blur, may_repeat=not iterations)
    return total_variation(fidelity, iterations or even_steps, wraps=is_blur)
