"""What a schema's type annotations allow."""

from collections.abc import Sequence
from enum import Enum
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel


def alternatives(*annotations: object) -> list[Any]:
    """The plain types that a value may have, with unions opened and constraints dropped."""
    found: list[Any] = []
    for annotation in annotations:
        if get_origin(annotation) is Annotated:
            found += alternatives(get_args(annotation)[0])
        elif get_origin(annotation) in (Union, UnionType):
            found += alternatives(*get_args(annotation))
        else:
            found.append(annotation)
    return list(dict.fromkeys(found))


def named_values(options: Sequence[Any]) -> list[Any]:
    """The values of the literals and enums among some types."""
    values: list[Any] = []
    for option in options:
        if get_origin(option) is Literal:
            values += get_args(option)
        elif isinstance(option, type) and issubclass(option, Enum):
            values += [member.value for member in option]
    return values


def tag_of(sections: Sequence[type[BaseModel]]) -> str:
    """The key whose named value tells the sections of a union apart."""
    for key in sections[0].model_fields:
        fields = [section.model_fields.get(key) for section in sections]
        names = [named_values(alternatives(field.annotation)) if field else [] for field in fields]
        if all(names) and len(set().union(*names)) == sum(map(len, names)):
            return key
    raise TypeError(f"The sections {sections} share no Literal field that tells them apart.")
