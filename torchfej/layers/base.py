"""What the layers share: running with checks or without, and holding a prior."""

import importlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfej.core import host
from torchfej.core.storage import Registered
from torchfej.engine.result import Status
from torchfej.engine.solve import UNCHECKED_STEPS
from torchfej.priors.choice import Prior
from torchfej.priors.learned import LearnedPrior, weights_of
from torchfej.priors.weights import NAMED_PRIORS


class Layer(Registered):
    """With ``check`` a layer runs eagerly and warns; without, it can be traced."""

    # The defaults for pickled layers that lack the attribute.
    check = True
    max_iter: int | None = None
    _version = 2  # from this one on, a `state_dict` holds a user's weights

    def __init__(self, check: bool) -> None:
        super().__init__()
        self.check = check

    @property
    def _steps(self) -> int | None:
        return UNCHECKED_STEPS if self.max_iter is None and not self.check else self.max_iter

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_network" in self._modules:
            importlib.import_module("torchfej.stored.layers").rebuild_prior(self)

    def _hold(self, prior: Prior | None) -> None:
        """A user's weights become a submodule. Those of a file are frozen until they thaw them.

        The shipped weights are no part of the state. But a traced layer cannot open a file, so it
        holds them as constants.
        """
        weights = (
            None
            if isinstance(prior, nn.Module) or callable(prior)
            else weights_of(prior or "learned")
        )
        is_shipped = prior is None or (isinstance(prior, str) and prior.lower() in NAMED_PRIORS)
        if weights is not None and not is_shipped:
            prior = LearnedPrior(weights).requires_grad_(False)
        elif weights is not None and not self.check:
            self._shipped = LearnedPrior(weights).as_constants()
        self.prior = prior

    def _prior_for(self, dims: int) -> Prior | None:
        shipped = self._modules.get("_shipped")
        return shipped if shipped is not None and (self.prior or dims == 2) else self.prior

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """The state of an earlier release has no weights, so the layer keeps its own."""
        prior, start = self._modules.get("prior"), f"{prefix}prior."
        is_old = metadata.get("version", 1) < 2 and not any(key.startswith(start) for key in state)
        if is_old and isinstance(prior, LearnedPrior):
            state.update(prior.state_dict(prefix=start))
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        raise NotImplementedError

    def _run(self, *inputs: Any) -> Tensor:
        # The compiler is imported only inside these branches, so eager users do not pay for it.
        if self.check:
            if torch.compiler.is_compiling():  # the number of steps depends on the data
                return torch.compiler.disable(self._run_checked)(*inputs)
            return self._run_checked(*inputs)
        if torch.compiler.is_dynamo_compiling():
            from torchfej.layers.compiling import run_compiled

            return run_compiled(self, inputs)
        image = inputs[0]
        # Under `vmap` the image must be batched whenever another input is, as in-place ops need.
        for other in _tensors_in(inputs[1:]):
            if other.device == image.device and torch.func.debug_unwrap(other) is not other:
                image = image + other.new_zeros((), dtype=image.dtype)
        with host.unchecked():
            return self._restored(image, *inputs[1:])[0]

    def _run_checked(self, *inputs: Any) -> Tensor:
        x, statuses = self._restored(*inputs)
        expected = Status.FEASIBLE, self.max_iter is not None and Status.OUT_OF_ITERATIONS
        for status in dict.fromkeys(statuses):
            if status not in expected:
                message = f"{type(self).__name__}: an image of the batch is {status}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        return x


def _tensors_in(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, nn.Module):
        yield from values.buffers()
        yield from values.parameters()
    elif isinstance(values, (list, tuple)):
        for each in values:
            yield from _tensors_in(each)
