"""The layers' base class. With ``check`` they run eagerly and warn; without, they can be traced."""

import itertools
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfej.engine.result import Status
from torchfej.operators import host
from torchfej.operators.storage import Portable

_keys = itertools.count()
LAYERS: "weakref.WeakValueDictionary[int, Layer]" = weakref.WeakValueDictionary()
"""Live layers by key. A compiled graph can hold an integer key, but not the module itself."""


class Layer(Portable):
    check = True  # the default for pickled layers that lack the attribute

    def __init__(self, check: bool) -> None:
        super().__init__()
        self.check = check
        self._register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _register(self) -> None:
        self._key = next(_keys)
        LAYERS[self._key] = self

    def _restored(self, *inputs: Any) -> tuple[Tensor, Sequence[Status]]:
        raise NotImplementedError

    def _run(self, *inputs: Any) -> Tensor:
        # The compiler is imported only inside these branches, so eager users do not pay for it.
        if self.check:
            if torch.compiler.is_compiling():  # the number of steps depends on the data
                return torch.compiler.disable(self._run_checked)(*inputs)
            return self._run_checked(*inputs)
        if torch.compiler.is_dynamo_compiling():
            from torchfej.imaging.compiling import run_in_graph

            state = dict(self.named_parameters()) | dict(self.named_buffers())
            return run_in_graph(self._key, state, inputs)
        with host.unchecked():
            return self._restored(self._mapped_like_all(*inputs), *inputs[1:])[0]

    def _run_checked(self, *inputs: Any) -> Tensor:
        x, statuses = self._restored(*inputs)
        for status in dict.fromkeys(statuses):
            if status is not Status.FEASIBLE:
                message = f"{type(self).__name__}: an image of the batch is {status}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        return x

    def _mapped_like_all(self, image: Tensor, *others: Any) -> Tensor:
        """Under `vmap`, batch the image whenever another input is batched, as in-place ops need."""
        for other in others:
            if isinstance(other, Tensor) and other.device == image.device:
                image = image + other.new_zeros((), dtype=image.dtype)
        return image
