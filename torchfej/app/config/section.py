"""What every part of a config is made of: sections, and the kinds of value that they share."""

import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import pydantic
from pydantic import AfterValidator, Field

from torchfej.priors.weights import current_place


class Section(pydantic.BaseModel):
    """A mapping in a config. It cannot be changed, and refuses unknown keys, NaN and infinity."""

    model_config = {"frozen": True, "extra": "forbid", "allow_inf_nan": False, "defer_build": True}
    one_of: ClassVar[tuple[str, ...]] = ()  # keys of which it needs exactly one

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of some keys that have a value, or are switched on."""
        values = {key: getattr(self, key) for key in keys}
        return {key: each for key, each in values.items() if each is not None and each is not False}

    def check(self) -> None:
        """Raise a `ValueError` if its keys do not go together."""

    @pydantic.model_validator(mode="after")
    def _checked(self) -> Self:
        if self.one_of and len(self.given(*self.one_of)) != 1:
            raise ValueError(f"give exactly one of the keys {', '.join(self.one_of)}")
        self.check()
        return self


def first_reason(refusal: pydantic.ValidationError) -> str:
    """Why a section was refused, as a clause that can follow the name of a key or a flag."""
    reason = refusal.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")
    reason = reason.replace("Input should", "it should").replace(" after validation", "")
    return reason.replace("Tuple", "the list")


def _beside_config(path: Path, info: pydantic.ValidationInfo) -> Path:
    """A path is relative to the config file. In a section built in Python it is left as it is."""
    if info.context is None:
        return path
    path = info.context["folder"] / os.path.expanduser(path)  # noqa: PTH111, which never raises
    # A link keeps its own name, from which an output may be named.
    return path.resolve() if path.name == ".." else path.parent.resolve() / path.name


def _existing(prior: str | Path) -> str | Path:
    if isinstance(prior, Path):
        prior = current_place(prior)
        if not (prior.suffix == ".safetensors" and prior.is_file()):
            raise ValueError("give tv, learned, large, or an existing .safetensors file of weights")
    return prior


_Item = TypeVar("_Item")
Some = Annotated[tuple[_Item, ...], Field(min_length=1)]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
PriorSpec = Annotated[Literal["tv", "learned", "large"] | ConfigPath, AfterValidator(_existing)]
# Far more than any run needs, so that only a slip of the keyboard is refused.
MOST_REPEATS = 10_000
Repeats = Annotated[int, Field(gt=0, le=MOST_REPEATS)]
