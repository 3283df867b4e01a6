"""Reading a YAML file into checked settings.

The schema decides what each scalar is, not YAML's guesses: `1e-6` is a number where a number is
wanted, and `2024` or `no` is a name where a path is. No YAML constructor ever runs.
"""

import importlib
import os
from collections.abc import Iterable
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import ValidationError
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from torchfej.app.config import nodes
from torchfej.app.config.nodes import Entry, Mistake, entries, nearest
from torchfej.app.config.section import Section, first_reason
from torchfej.io.errors import FileContentError
from torchfej.io.text import read_text

VERSION = 1
_MOST_BYTES = 1_000_000
_STORED = "torchfej.stored.moved"


def load_config(path: str | os.PathLike[str], schema: object, settings: Iterable[str] = ()) -> Any:
    """Read and check a config. Keys and named values may be in any letter case.

    Args:
        path: A YAML file in UTF-8 or UTF-16 that says `version: 1`.
        schema: A `Section` with a `version` field, or a union of them. Here and at any depth, the
            sections of a union are told apart by their `job` or their `kind`.
        settings: Each is `KEY=VALUE`, and replaces the file's. Its paths are relative to the
            working directory.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: At the first mistake, naming its line, its key and the remedy.
    """
    path = Path(path)
    try:
        root: Node = _versioned(nodes.parse(read_text(path, most_bytes=_MOST_BYTES)))
        for setting in settings:
            root = nodes.with_setting(root, setting)
        return _value(root, alternatives(schema), "the config", path.absolute().parent)
    except Mistake as mistake:
        raise FileContentError(path, str(mistake)) from None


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


def _versioned(root: MappingNode) -> MappingNode:
    """This comes first, since the keys of a later version would be reported as typos."""
    if "version" not in (found := entries(root)):
        raise Mistake(root, f"the key 'version' is missing. Add the line 'version: {VERSION}'.")
    node = found["version"].value
    if (stated := nodes.number_in(node) or 0) > VERSION:
        raise Mistake(node, f"version {stated} is newer than this release reads. Upgrade torchfej.")
    if stated != VERSION:
        raise Mistake(node, f"version must be {VERSION}.")
    return root


def _value(node: Node, options: list[Any], name: str, folder: Path) -> Any:
    """Walk the YAML nodes and the schema together, so that every mistake has a line."""
    sections = [o for o in options if isinstance(o, type) and issubclass(o, Section)]
    lists = [o for o in options if get_origin(o) in (list, tuple)]
    scalars = [o for o in options if o not in (*sections, *lists, type(None))]
    if nodes.is_empty(node):
        if type(None) not in options:
            raise Mistake(node, f"{name} has no value. Give one, or remove the line.")
        return None
    if isinstance(node, MappingNode) and sections:
        return _section(node, _choose(node, sections, name), name, folder)
    if (isinstance(node, ScalarNode) and scalars) or not (lists or sections):
        return _scalar(node, scalars, name)
    if lists:  # a list of one needs no brackets
        kinds = [kind for option in lists for kind in get_args(option) if kind is not ...]
        items = node.value if isinstance(node, SequenceNode) else [node]
        return [_value(item, alternatives(*kinds), name, folder) for item in items]
    keys = ", ".join(sections[0].model_fields) if len(sections) == 1 else _tag_of(sections[0])
    either = "a single value, or " if scalars else ""
    raise Mistake(node, f"{name} needs {either}'key: value' pairs under it, such as {keys}.")


def _section(node: MappingNode, schema: type[Section], name: str, folder: Path) -> Section:
    found, fields, values = entries(node), schema.model_fields, {}
    for key, entry in found.items():
        if key in fields:
            values[key] = _value(entry.value, alternatives(fields[key].annotation), key, folder)
        elif (schema.__name__, key) not in importlib.import_module(_STORED).RETIRED_KEYS:
            raise _unknown(entry, name, fields)
    try:
        return schema.model_validate(values, context={"folder": folder})
    except ValidationError as refusal:
        error, reason = refusal.errors()[0], first_reason(refusal)
    if not error["loc"]:
        raise Mistake(node, f"in {name}, {reason}.")
    key = str(error["loc"][0])
    if key not in found:
        raise Mistake(node, f"the key {key!r} is missing from {name}. Add it.")
    if error["type"] == "missing":
        reason = "it needs more values, as in [1, 2]"
    given = found[key].value
    subject = f"{key} is {given.value[:40]!r}" if isinstance(given, ScalarNode) else key
    raise Mistake(given, f"{subject}: {reason}.")


def _choose(node: MappingNode, sections: list[type[Section]], name: str) -> type[Section]:
    """The section of a union that a mapping names by its tag."""
    tag, found = _tag_of(sections[0]), entries(node)
    if len(sections) == 1 or (tag not in found and not sections[0].model_fields[tag].is_required()):
        return sections[0]
    tags = {section.model_fields[tag].annotation: section for section in sections}
    by_tag = {value: section for values, section in tags.items() for value in get_args(values)}
    if tag in found:
        return by_tag[_scalar(found[tag].value, list(tags), tag)]
    for key, entry in found.items():
        if not any(key in section.model_fields for section in sections):
            raise _unknown(entry, name, [tag])
    raise Mistake(node, f"the key {tag!r} is missing from {name}. Give one of {', '.join(by_tag)}.")


def _tag_of(section: type[Section]) -> str:
    return "job" if "job" in section.model_fields else "kind"


def _unknown(entry: Entry, name: str, valid: Iterable[str]) -> Mistake:
    key = entry.key.value
    return Mistake(entry.key, f"unknown key {key!r} in {name}. {nearest(key.strip(), valid)}")


def _scalar(node: Node, options: list[Any], name: str) -> Any:
    if not isinstance(node, ScalarNode):
        raise Mistake(node, f"{name} takes a single value, not a list or further keys.")
    text, number = node.value.strip(), nodes.number_in(node)
    names = [value for each in options if get_origin(each) is Literal for value in get_args(each)]
    kinds = {each for each in options if get_origin(each) is not Literal}
    for value in names:
        if str(value).casefold() == text.casefold() or value == number:
            return value
    if kinds & {int, float} and number is not None:
        return number
    if kinds - {int, float}:
        is_path = Path in kinds and nodes.is_from_flag(node)
        return str(Path(text).expanduser().absolute()) if is_path else text
    if kinds:
        others = "".join(f" or {value}" for value in names)
        raise Mistake(node, f"{name} is {text[:40]!r}. Give a number such as 3 or 0.5{others}.")
    raise Mistake(node, f"{name} cannot be {text[:40]!r}. {nearest(text, map(str, names))}")
