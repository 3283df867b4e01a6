"""Where the classes went that saved layers of earlier releases name by module."""

import pkgutil
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_LAYERS = ("Constrain", "DataConsistency", "Deblur", "Restore")
# For each module that is gone: its classes, and the module that holds each now.
MOVED = {
    "torchfej.imaging.layers": dict.fromkeys(_LAYERS, "torchfej.layers.modules"),
    "torchfej.imaging.transforms": {"DeblurTransform": "torchfej.layers.transforms"},
    "torchfej.priors.first_network": {"FirstNetwork": "torchfej.stored.first_network"},
}


class _FormerModule(Loader):
    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__].items():
            setattr(module, name, pkgutil.resolve_name(home if ":" in home else f"{home}:{name}"))


def former_module(name: str) -> ModuleSpec | None:
    """A module that is gone, with its classes, or an empty package on the way to one."""
    if name in MOVED:
        return ModuleSpec(name, _FormerModule())
    is_package = any(each.startswith(f"{name}.") for each in MOVED)
    return ModuleSpec(name, None, is_package=True) if is_package else None
