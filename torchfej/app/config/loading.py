"""Reading a YAML file into checked settings.

The schema decides what each scalar is, not YAML's guesses: `1e-6` is a number where a number is
wanted, and `2024` or `no` is a name where a path is. No YAML constructor ever runs.
"""

import functools
import importlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast, get_args, get_origin

from pydantic import ValidationError
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from torchfej.app.config.annotations import alternatives, named_values, tag_of
from torchfej.app.config.nodes import (
    Mistake,
    entries,
    is_empty,
    is_from_flag,
    nearest,
    number_in,
    parse,
    with_setting,
)
from torchfej.app.config.section import Section, first_reason
from torchfej.io.errors import FileContentError
from torchfej.io.text import read_text

VERSION = 1
_MOST_BYTES = 1_000_000


def load_config(path: str | os.PathLike[str], schema: object, settings: Iterable[str] = ()) -> Any:
    """Read and check a config. Keys and named values may be in any letter case.

    Args:
        path: A YAML file in UTF-8 or UTF-16 that says `version: 1`.
        schema: A `Section` with a `version` field, or a union of them. Here and at any depth, the
            sections of a union are told apart by a `Literal` field that they share.
        settings: Each is `KEY=VALUE`, and replaces the file's. Its paths are relative to the
            working directory.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: At the first mistake, naming its line, its key and the remedy.
    """
    path = Path(path)
    try:
        root = parse(read_text(path, most_bytes=_MOST_BYTES))
        _check_version(root)
        tree = functools.reduce(with_setting, settings, cast(Node, root))
        return _Reader(path.absolute().parent).value(tree, alternatives(schema), "the config")
    except Mistake as mistake:
        raise FileContentError(path, str(mistake)) from None


def _check_version(root: MappingNode) -> None:
    """This comes first, since the keys of a later version would be reported as typos."""
    if "version" not in (found := entries(root)):
        raise Mistake(root, f"the key 'version' is missing. Add the line 'version: {VERSION}'.")
    node = found["version"].value
    version = number_in(node)
    if version is not None and version > VERSION:
        raise Mistake(
            node, f"version {version} is newer than this release reads. Upgrade torchfej."
        )
    if version != VERSION:
        raise Mistake(node, f"version must be {VERSION}.")


class _Reader:
    """Walks the YAML nodes and the schema together, so that every mistake has a line."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def value(self, node: Node, options: list[Any], name: str) -> Any:
        sections = [o for o in options if isinstance(o, type) and issubclass(o, Section)]
        lists = [o for o in options if get_origin(o) in (list, tuple)]
        scalars = [o for o in options if o not in (*sections, *lists, type(None))]
        if is_empty(node):
            if type(None) not in options:
                raise Mistake(node, f"{name} has no value. Give one, or remove the line.")
            return None
        if isinstance(node, MappingNode) and sections:
            return self.section(node, _choose(node, sections, name), name)
        if isinstance(node, ScalarNode) and scalars:
            return _scalar(node, scalars, name)
        if lists:  # a list of one needs no brackets
            kinds = [kind for option in lists for kind in get_args(option) if kind is not ...]
            items = node.value if isinstance(node, SequenceNode) else [node]
            return [self.value(item, alternatives(*kinds), name) for item in items]
        if sections:
            keys = ", ".join(sections[0].model_fields) if len(sections) == 1 else tag_of(sections)
            raise Mistake(node, f"{name} needs 'key: value' pairs under it, such as {keys}.")
        raise Mistake(node, f"{name} takes a single value, not a list or further keys.")

    def section(self, node: MappingNode, schema: type[Section], name: str) -> Section:
        found, fields = entries(node), schema.model_fields
        values = {}
        for key, entry in found.items():
            if key not in fields:
                retired = importlib.import_module("torchfej.stored.moved").RETIRED_KEYS
                if key in retired.get(schema.__name__, ()):
                    continue
                hint = nearest(key, fields)
                raise Mistake(entry.key, f"unknown key {entry.key.value!r} in {name}. {hint}")
            values[key] = self.value(entry.value, alternatives(fields[key].annotation), key)
        try:
            return schema.model_validate(values, context={"folder": self.folder})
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
    if len(sections) == 1:
        return sections[0]
    tag, found = tag_of(sections), entries(node)
    by_tag = {
        value: section
        for section in sections
        for value in named_values(alternatives(section.model_fields[tag].annotation))
    }
    if tag in found:
        annotations = (section.model_fields[tag].annotation for section in sections)
        return by_tag[_scalar(found[tag].value, alternatives(*annotations), tag)]
    if not sections[0].model_fields[tag].is_required():
        return sections[0]
    for key, entry in found.items():
        if not any(key in section.model_fields for section in sections):
            hint = nearest(key, [tag])
            raise Mistake(entry.key, f"unknown key {entry.key.value!r} in {name}. {hint}")
    raise Mistake(node, f"the key {tag!r} is missing from {name}. Give one of {', '.join(by_tag)}.")


def _scalar(node: Node, options: list[Any], name: str) -> Any:
    if not isinstance(node, ScalarNode):
        raise Mistake(node, f"{name} takes a single value, not a list or further keys.")
    text, number, names = node.value.strip(), number_in(node), named_values(options)
    for value in names:
        if str(value).casefold() == text.casefold() or (number is not None and value == number):
            return value
    takes_number = int in options or float in options
    if takes_number and number is not None:
        return number
    if any(not named_values([option]) and option not in (int, float) for option in options):
        is_path = Path in options and is_from_flag(node)
        return str(Path(text).expanduser().absolute()) if is_path else text
    if takes_number:
        others = "".join(f" or {value}" for value in names)
        raise Mistake(node, f"{name} is {text[:40]!r}. Give a number such as 3 or 0.5{others}.")
    raise Mistake(node, f"{name} cannot be {text[:40]!r}. {nearest(text, map(str, names))}")
