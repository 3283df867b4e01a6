"""YAML as a tree of nodes that know their line, and the wording of mistakes in it."""

import difflib
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

_STANDARD = "tag:yaml.org,2002:"
_DATA_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}


class Mistake(Exception):
    """Something wrong in a config, at a node or on a line counted from 0."""

    def __init__(self, place: Node | int, problem: str) -> None:
        line = place if isinstance(place, int) else place.start_mark.line
        super().__init__(f"line {line + 1}: {problem}")


class Entry(NamedTuple):
    key: Node
    value: Node


def parse(text: str) -> MappingNode:
    """The top mapping of a YAML text."""
    # Text copied from a web page has no-break spaces, which YAML does not count as spaces.
    text = re.sub(r"(?m)(^|(?<=[:,-]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    try:
        _refuse_tags(text)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise Mistake(
            mark.line if mark else 0,
            f"this is not valid YAML ({error.problem}). Indent with spaces, write 'key: value', "
            "and put text with special characters in single quotes.",
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise Mistake(line, "there is a control character. Remove it.") from None
    except RecursionError:
        raise Mistake(0, "the brackets are nested too deeply for a config.") from None
    if not isinstance(root, MappingNode):
        raise Mistake(0, "there are no settings. Write 'key: value' lines, with 'version' first.")
    return root


def entries(node: MappingNode, _merging: tuple[Node, ...] = ()) -> dict[str, Entry]:
    """A mapping by lower-case key, with what `<<` merges into it."""
    own: dict[str, Entry] = {}
    merged: dict[str, Entry] = {}
    for key, value in node.value:
        if not isinstance(key, ScalarNode):
            raise Mistake(key, "a key must be a plain name. Check the brackets.")
        name = key.value.strip().casefold()
        if name in own:
            first = own[name].key.start_mark.line + 1
            raise Mistake(key, f"the key {name!r} is repeated from line {first}. Keep one.")
        if name != "<<":
            own[name] = Entry(key, value)
            continue
        for source in value.value if isinstance(value, SequenceNode) else [value]:
            if not isinstance(source, MappingNode) or source in _merging:
                raise Mistake(key, "'<<' must name another mapping, as in '<<: *anchor'.")
            merged = entries(source, (*_merging, node)) | merged
    return merged | own


def is_empty(node: Node) -> bool:
    """Whether a value is left blank, or is `null` or `~`."""
    return isinstance(node, ScalarNode) and (node.tag == f"{_STANDARD}null" or not node.value)


def number_in(node: Node) -> int | float | None:
    """The decimal number that a node spells, if any."""
    if isinstance(node, ScalarNode):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(node.value.replace("\N{MINUS SIGN}", "-"))
    return None


def nearest(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name most like `word`, and the others if none is close."""
    names = list(valid)
    if close := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean {close[0]!r}?"
    (best,) = difflib.get_close_matches(word.casefold(), names, n=1, cutoff=0)
    return f"The nearest is {best!r}; the choices are {', '.join(names)}."


def _refuse_tags(text: str) -> None:
    for event in yaml.parse(text, yaml.SafeLoader):
        tag = getattr(event, "tag", None)
        if tag and tag.removeprefix(_STANDARD) not in _DATA_TAGS:
            raise Mistake(
                event.start_mark.line if event.start_mark else 0,
                f"the tag {tag.replace(_STANDARD, '!!')!r} is not allowed. "
                "A config holds only numbers, names and paths.",
            )
