"""How a config or a flag names a prior."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator

from torchfej.app.config.section import ConfigPath
from torchfej.priors.weights import current_place


def _exists(prior: str | Path) -> str | Path:
    if isinstance(prior, Path):
        prior = current_place(prior)
        if not (prior.suffix == ".safetensors" and prior.is_file()):
            raise ValueError("give tv, learned, large, or an existing .safetensors file of weights")
    return prior


PriorSpec = Annotated[Literal["tv", "learned", "large"] | ConfigPath, AfterValidator(_exists)]
