"""A cheaper solver for the early stages of training: linear starts, and rougher data steps."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchfej.operators.fourier import filter_with, roughness
from torchfej.priors.choice import GATHERING_STEPS, passes
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.learned import AnyNetwork
from torchfej.priors.network import Network
from torchfej.priors.photon_variation import gathered
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.unrolled import Kind, unrolled

# `_SLOPE` is a large difference between neighbouring pixels, in units of contrast.
_SLOPE, _LEAST_DAMPING, _FILLING_STEPS = 0.12, 0.002, 8


def cheap_passes(fidelity: Fidelity, network: AnyNetwork) -> Iterator[Tensor]:
    """A cheaper replacement for `passes`."""
    kind = Kind.of(fidelity)
    if kind is Kind.COUNTS or not isinstance(network, Network):
        return passes(fidelity, network)
    if isinstance(fidelity, PhotonFidelity):
        x, fidelity = gathered(fidelity, GATHERING_STEPS), replace(fidelity, newton_steps=2)
    else:
        x = wiener_start(fidelity) if fidelity.is_blur else fidelity.start
    return unrolled(fidelity, x, network, kind)


def wiener_start(fidelity: Fidelity) -> Tensor:
    """For one blur on a canvas: the smooth image that fits best, by a Wiener filter.

    The filter needs data in the unobserved margin and gaps too. So these are first filled in
    iteratively, each time with the blur of the filter's result.
    """
    (model,), (data,), start = fidelity.known.models, fidelity.known.measurements, fidelity.start
    damping = ((fidelity.noise / _SLOPE).square() + _LEAST_DAMPING) * roughness(start, 2)
    inverse = (model.gain + damping).reciprocal()
    reblur = (model.gain * inverse).to(model.periodic.transfer.dtype)
    filled = previous = data.nearest(start)
    for index in range(_FILLING_STEPS):
        ahead, previous = filled.lerp(previous, -index / (index + 3)), filled
        filled = data.nearest(filter_with(ahead, reblur, 2))
    return fidelity.clip(filter_with(filled, model.periodic.transfer.conj() * inverse, 2))
