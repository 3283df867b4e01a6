"""Where the shipped weights are. Importing this does not import torch."""

from pathlib import Path

SHIPPED_WEIGHTS = Path(__file__).with_name("prior.safetensors")
LARGE_WEIGHTS = Path(__file__).with_name("large.safetensors")
NAMED_PRIORS = {"learned": SHIPPED_WEIGHTS, "large": LARGE_WEIGHTS, "tv": None}
_FORMER_PLACE = ("torchfej", "imaging", "prior.safetensors")


def current_place(weights: Path) -> Path:
    """Configs for 0.1.0 name the shipped weights by the place that they had then."""
    has_moved = weights.parts[-3:] == _FORMER_PLACE and not weights.exists()
    return SHIPPED_WEIGHTS if has_moved else weights
