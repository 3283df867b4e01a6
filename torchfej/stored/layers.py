"""The prior of an unchecked layer that was saved by 0.2.0 or 0.3.0."""

from typing import Any

from torchfej.priors.learned import LearnedPrior
from torchfej.priors.weights import NAMED_PRIORS


def rebuild_prior(layer: Any) -> None:
    """It held a network of that release, with the weights as buffers. It goes on with those."""
    weights = dict(layer._modules.pop("_network").named_buffers())
    del weights["opponent"]
    if layer.prior is None or str(layer.prior).lower() in NAMED_PRIORS:
        layer._shipped = LearnedPrior(weights).as_constants()
    else:
        layer.prior = LearnedPrior(weights).requires_grad_(False)
