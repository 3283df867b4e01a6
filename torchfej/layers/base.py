"""What the layers share: running with checks or without, and holding a prior."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfej.core import host
from torchfej.core.storage import Registered
from torchfej.engine.result import Status
from torchfej.engine.solve import UNCHECKED_STEPS
from torchfej.priors.choice import Prior, weights_of
from torchfej.priors.learned import frozen, read_network


class Layer(Registered):
    """With ``check`` a layer runs eagerly and warns; without, it can be traced."""

    # The defaults for pickled layers that lack the attribute.
    check = True
    max_iter: int | None = None

    def __init__(self, check: bool) -> None:
        super().__init__()
        self.check = check

    @property
    def _steps(self) -> int | None:
        return UNCHECKED_STEPS if self.max_iter is None and not self.check else self.max_iter

    def _hold(self, prior: Prior | None) -> None:
        """A traced layer cannot open a file, so it holds the weights itself."""
        weights = None if self.check or callable(prior) else weights_of(prior or "learned")
        self.prior = prior
        self._network = None if weights is None else frozen(read_network(weights))

    def _prior_for(self, dims: int) -> Prior | None:
        network = getattr(self, "_network", None)
        return network if network is not None and (self.prior or dims == 2) else self.prior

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
            if other.device == image.device:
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
