"""Where the shipped weights are. Importing this does not import torch."""

import importlib
from pathlib import Path

SHIPPED_WEIGHTS = Path(__file__).with_name("prior.safetensors")
LARGE_WEIGHTS = Path(__file__).with_name("large.safetensors")
NAMED_PRIORS = {"learned": SHIPPED_WEIGHTS, "large": LARGE_WEIGHTS, "tv": None}


def current_place(weights: Path) -> Path:
    """A file that is not there may be one that an earlier release shipped."""
    if weights.exists():
        return weights
    return importlib.import_module("torchfej.stored.moved").moved_weights(weights)
