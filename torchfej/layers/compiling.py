"""A layer with ``check=False`` under `torch.compile`.

Dynamo, the compiler's front end, does not support all the Python that the engine uses. So it is
given the layer as one opaque call, which the next stage (AOTAutograd) traces by running it.
"""

import pkgutil
from typing import Any

import torch
from torch import Tensor, nn

from torchfej.core.storage import REGISTRY

_OF_ANY_MODULE = tuple(vars(nn.Module()))


class _WithoutHooks(nn.Module):
    """Runs a layer without its forward hooks, which the compiler has traced already."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, *inputs: Any) -> Tensor:
        return self.layer._run(*inputs)


def run_compiled(layer: Any, inputs: tuple[Any, ...]) -> Tensor:
    """A graph's arguments are tensors and constants, so sets and operators go in taken apart."""
    if _holds_code(inputs):
        return torch.compiler.disable(layer._run)(*inputs)
    state = {
        name: values
        for prefix, module in layer.named_modules()
        for listed in (module.named_parameters, module.named_buffers)
        for name, values in listed(prefix, recurse=False, remove_duplicate=False)
    }
    return _run_in_graph(layer._key, state, _taken_apart(inputs))


@torch.compiler.allow_in_graph
def _run_in_graph(key: int, state: dict[str, Tensor], inputs: list[Any]) -> Tensor:
    """``state`` holds the layer's own tensors, which the graph must get as arguments too."""
    own = {f"layer.{name}": _of_fixed_size(value) for name, value in state.items()}
    # With tied names, a module that two sets share would be left holding a traced tensor.
    layer = _WithoutHooks(REGISTRY[key])
    return torch.func.functional_call(layer, own, tuple(_rebuilt(inputs)), tie_weights=False)


def _attributes(module: nn.Module) -> dict[str, Any]:
    plain = {name: value for name, value in module.__dict__.items() if name not in _OF_ANY_MODULE}
    return plain | dict(module._modules) | dict(module._buffers) | dict(module._parameters)


def _holds_code(value: Any) -> bool:
    """Whether there is a user's function or class in it, which `_rebuilt` could not find."""
    if isinstance(value, nn.Module):
        is_own = type(value).__module__.startswith("torchfej.")
        return not is_own or _holds_code(list(_attributes(value).values()))
    if isinstance(value, (list, tuple)):
        return any([_holds_code(each) for each in value])  # noqa: C419, which Dynamo can trace
    return not (value is None or isinstance(value, (Tensor, int, float, str)))


def _taken_apart(value: Any) -> Any:
    if isinstance(value, nn.Module):
        parts = {name: _taken_apart(each) for name, each in _attributes(value).items()}
        return parts | {"": f"{type(value).__module__}:{type(value).__name__}"}
    return [_taken_apart(each) for each in value] if isinstance(value, (list, tuple)) else value


def _rebuilt(value: Any) -> Any:
    if isinstance(value, dict):
        module = object.__new__(pkgutil.resolve_name(value[""]))
        nn.Module.__init__(module)
        vars(module).update({name: _rebuilt(each) for name, each in value.items() if name})
        return module
    return [_rebuilt(each) for each in value] if isinstance(value, list) else _of_fixed_size(value)


def _of_fixed_size(value: Any) -> Any:
    """Make symbolic sizes concrete: margins and tiles depend on them, so each size is compiled."""
    if isinstance(value, Tensor):
        return value.view([int(size) for size in value.shape])
    if isinstance(value, torch.SymInt):
        return int(value)
    return float(value) if isinstance(value, torch.SymFloat) else value
