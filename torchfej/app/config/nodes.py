"""YAML as a tree of nodes that know their line, and the wording of mistakes in it."""

import difflib
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

_STANDARD = "tag:yaml.org,2002:"
_DATA_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}
# Both count what aliases stand for, since ten lines of them can spell out billions of values.
_MOST_VALUES, _MOST_LEVELS = 100_000, 50
_CHARACTERS_A_VALUE = 200
_SET = "--set "  # begins the source's name of each node that came from a flag


class Mistake(Exception):
    """Something wrong in a config, at a node or on a line counted from 0."""

    def __init__(self, place: Node | int, problem: str) -> None:
        line = place if isinstance(place, int) else place.start_mark.line
        source = "" if isinstance(place, int) else place.start_mark.name
        where = source if source.startswith(_SET) else f"line {line + 1}"
        super().__init__(f"{where}: {problem}")


class Entry(NamedTuple):
    key: Node
    value: Node


def parse(text: str) -> MappingNode:
    """The top mapping of a YAML text."""
    # Text copied from a web page has no-break spaces, which YAML does not count as spaces.
    text = re.sub(r"(?m)(^|(?<=[:,-]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    try:
        _check_events(text)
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
    if not isinstance(root, MappingNode):
        raise Mistake(0, "there are no settings. Write 'key: value' lines, with 'version' first.")
    return root


def with_setting(root: Node, setting: str) -> Node:
    """``root`` after ``KEY=VALUE``. Dots go down into keys, and into entries counted from 1."""
    keys, is_given, text = setting.partition("=")
    source = io.StringIO(text.strip() or "null")
    source.name = _SET + setting[:60]
    mark = yaml.Mark(source.name, 0, 0, 0, None, 0)
    flag = MappingNode(f"{_STANDARD}map", [], mark)
    try:
        _check_events(text)
        value = yaml.compose(source, yaml.SafeLoader)
    except (yaml.YAMLError, Mistake):
        value = None
    if value is None or not is_given:
        raise Mistake(flag, "write KEY=VALUE, with a value as in a config: solver.tol=1e-4.")

    def changed(node: Node, path: list[str]) -> Node:
        """A copy, since an alias may share the node."""
        if not path:
            return value
        items = list(node.value) if isinstance(node, SequenceNode) else [node]
        if path[0].isdecimal():
            if not 0 <= (place := int(path[0]) - 1) < len(items):
                raise Mistake(flag, f"there is no entry {path[0]}. Count from 1 to {len(items)}.")
            items[place] = changed(items[place], path[1:])
            return SequenceNode(f"{_STANDARD}seq", items, node.start_mark)
        if len(items) != 1:
            raise Mistake(flag, f"put the number of an entry before {path[0]!r}, counted from 1.")
        found = entries(items[0]) if isinstance(items[0], MappingNode) else {}
        inner = changed(found[path[0]].value if path[0] in found else flag, path[1:])
        found[path[0]] = Entry(ScalarNode(f"{_STANDARD}str", path[0], mark), inner)
        return MappingNode(f"{_STANDARD}map", list(found.values()), node.start_mark)

    return changed(root, keys.strip().casefold().split("."))


def is_from_flag(node: Node) -> bool:
    return node.start_mark.name.startswith(_SET)


def entries(node: MappingNode) -> dict[str, Entry]:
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
            if not isinstance(source, MappingNode):
                raise Mistake(key, "'<<' must name another mapping, as in '<<: *anchor'.")
            for inherited, entry in entries(source).items():
                merged.setdefault(inherited, entry)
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


class _Open(NamedTuple):
    """A list or mapping that has not ended yet, and how many values came before it."""

    anchor: str | None
    first_value: int
    levels_inside: list[int]


def _check_events(text: str) -> None:
    """Refuse tags, and what is too large or too deep, before any tree is built."""
    count, around = 0, [_Open(None, 0, [0])]
    anchored: dict[str | None, tuple[int, int]] = {}  # the values and levels of each
    for event in yaml.parse(text, yaml.SafeLoader):
        line, levels = event.start_mark.line if event.start_mark else 0, 0
        tag = getattr(event, "tag", None)
        if tag and tag.removeprefix(_STANDARD) not in _DATA_TAGS:
            raise Mistake(
                line,
                f"the tag {tag.replace(_STANDARD, '!!')!r} is not allowed. "
                "A config holds only numbers, names and paths.",
            )
        if isinstance(event, yaml.CollectionStartEvent):
            around.append(_Open(event.anchor, count, [0]))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            ended = around.pop()
            levels = 1 + max(ended.levels_inside)
            anchored[ended.anchor] = count - ended.first_value, levels
        elif isinstance(event, yaml.ScalarEvent):
            anchored[event.anchor] = 1 + len(event.value) // _CHARACTERS_A_VALUE, 0
            count += anchored[event.anchor][0]
        elif isinstance(event, yaml.AliasEvent):
            if any(each.anchor == event.anchor for each in around):
                raise Mistake(line, "an alias must name another mapping or list than its own.")
            values, levels = anchored.get(event.anchor, (0, 0))
            count += values
        around[-1].levels_inside.append(levels)
        if len(around) - 1 + levels > _MOST_LEVELS:
            raise Mistake(
                line, f"this is nested too deeply, over {_MOST_LEVELS} levels with its aliases."
            )
        if count > _MOST_VALUES:
            raise Mistake(
                line, f"there are over {_MOST_VALUES:,} values, with those that aliases repeat."
            )
