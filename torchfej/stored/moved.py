"""What the files of earlier releases name that has moved or gone: classes, keys and weights."""

import pkgutil
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

from torchfej.priors.weights import SHIPPED_WEIGHTS

_LAYERS = ("Constrain", "DataConsistency", "Deblur", "Restore")
_ANY_MODULE = "torch.nn:Module"
# For each module that is gone: its classes, and the module that holds each now.
MOVED = {
    "torchfej.imaging.layers": dict.fromkeys(_LAYERS, "torchfej.layers.modules"),
    "torchfej.imaging.transforms": {"DeblurTransform": "torchfej.layers.transforms"},
    # Of a saved network only the weights are used, so any module can hold them.
    "torchfej.priors.first_network": {"FirstNetwork": _ANY_MODULE},
    "torchfej.priors.network": dict.fromkeys(("Block", "Phase", "Network", "_Phase"), _ANY_MODULE),
    "torchfej.priors.unrolled": dict.fromkeys(("LearnedPrior", "LargePrior"), _ANY_MODULE),
    "torchfej.legacy.first_network": {"FirstNetwork": _ANY_MODULE},
    "torchfej.legacy.second_network": dict.fromkeys(("Network", "_Phase"), _ANY_MODULE),
}
# Keys of a config, each after its section, that are accepted and have no effect.
RETIRED_KEYS = {("Stage", "shortcuts")}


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


def moved_weights(path: Path) -> Path:
    """Configs for 0.1.0 name the shipped weights by the place that they had then."""
    return (
        SHIPPED_WEIGHTS if path.parts[-3:] == ("torchfej", "imaging", "prior.safetensors") else path
    )
