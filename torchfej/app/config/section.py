"""What every part of a config is made of."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo


class Section(BaseModel):
    """A mapping in a config. It cannot be changed, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if info.context is None:
        return path
    path = info.context["folder"] / os.path.expanduser(path)  # noqa: PTH111, which never raises
    # A link keeps its own name, from which an output may be named.
    return path.resolve() if path.name == ".." else path.parent.resolve() / path.name


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A path relative to the config file. In a section built in Python it is left as it is."""


# Far more than any run needs, so that only a slip of the keyboard is refused.
MOST_REPEATS = 10_000
Repeats = Annotated[int, Field(gt=0, le=MOST_REPEATS)]
Iterations = Annotated[int, Field(gt=0, le=10_000_000)]


def require_one_of(section: Section, *keys: str) -> None:
    """Refuse a section that gives none of some keys, or several."""
    if sum(getattr(section, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of the keys {', '.join(keys)}")


def first_reason(refusal: ValidationError) -> str:
    """Why a section was refused, as a clause that can follow the name of a key or a flag."""
    reason = refusal.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")
    reason = reason.replace("Input should", "it should").replace(" after validation", "")
    return reason.replace("Tuple", "the list")
