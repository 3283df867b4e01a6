"""The choice of prior, and of how long it works."""

import os
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import Tensor

from torchfej.core.tensors import require
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.learned import LearnedPrior, network_for, weights_of
from torchfej.priors.photon_variation import photon_variation, rough_estimate, with_points_gathered
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.splitting import Denoiser, plug_and_play
from torchfej.priors.total_variation import factor_for_a_mild_blur, total_variation

Prior = str | os.PathLike[str] | LearnedPrior | Denoiser
Propose = Callable[[Fidelity], Tensor]
"""From a problem to a likely image, on the problem's own scale."""

# Steps of total variation, by the number of dimensions. A stack needs more, since it is often
# sparse, and a bead takes many steps to contract to a point.
_TV_ITERATIONS = {2: 15, 3: 60}
_TV_ITERATIONS_FROM_AFAR = {1: 200, 2: 40, 3: 60}
_PHOTON_ITERATIONS = {1: 200, 2: 60, 3: 30}
_SHARPENED_STEPS = 16


def choose_prior(prior: Prior | None, dims: int, iterations: int | None = None) -> Propose:
    require(iterations is None or iterations >= 1, f"iterations must be >= 1, got {iterations}.")
    if prior is None:
        prior = "learned" if dims == 2 else "tv"
    if not isinstance(prior, LearnedPrior):
        if callable(prior):
            return partial(_with_denoiser, prior, iterations)
        if weights_of(prior) is None:
            return partial(_with_variation, iterations)
    subject = "signals" if dims == 1 else "stacks"
    require(dims == 2, f'The learned prior is for 2-D images. For {subject} use prior="tv".')
    return lambda fidelity: network_for(prior, fidelity.start).propose(fidelity, iterations)


def check_prior(prior: str | Path | None, dims: int) -> None:
    """Raise now what would be raised for each image."""
    choose_prior(prior, dims)
    if isinstance(prior, Path):
        LearnedPrior(prior)


def _with_denoiser(denoiser: Denoiser, iterations: int | None, fidelity: Fidelity) -> Tensor:
    return deque(plug_and_play(fidelity, rough_estimate(fidelity, iterations), denoiser), 1)[0]


def _with_variation(iterations: int | None, fidelity: Fidelity) -> Tensor:
    dims, is_blur = fidelity.dims, fidelity.regime.is_blur
    factor = factor_for_a_mild_blur(fidelity) if is_blur else 1.0
    if isinstance(fidelity, PhotonFidelity):
        steps = _PHOTON_ITERATIONS[dims] if fidelity.sharpened_adjoint is None else _SHARPENED_STEPS
        return photon_variation(fidelity, iterations or steps, not iterations, factor)
    steps = iterations or (_TV_ITERATIONS if is_blur else _TV_ITERATIONS_FROM_AFAR)[dims]
    x = total_variation(fidelity, steps, factor)
    return with_points_gathered(fidelity, x, 2 * steps) if is_blur and dims == 3 else x
