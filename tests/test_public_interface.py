"""What users' programs rely on. Add to these fixtures; never change them."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchfej as fej

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = sorted(
    {line for path in FIXTURES.glob("public-interface*") for line in path.read_text().splitlines()}
)


def released_signature(arguments):
    return inspect.signature(eval(f"lambda {arguments}: 0", {"torch": torch, "inf": torch.inf}))


def breaks(released, current):
    """The ways in which a call that suited `released` would now fail or mean something else."""
    old = list(released.parameters.values())
    new = [p for p in current.parameters.values() if p.name != "self"]
    by_name = {p.name: p for p in new}
    for place, before in enumerate(old):
        now = by_name.pop(before.name, None)
        if now is None:
            yield f"{before.name} is gone"
        elif before.kind is not before.KEYWORD_ONLY and (
            now.kind is not before.kind or new.index(now) != place
        ):
            yield f"{before.name} has moved"
        elif before.default is not before.empty and now.default != before.default:
            yield f"{before.name} has another default"
    yield from (f"{name} is required" for name, p in by_name.items() if p.default is p.empty)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (lambda a=0, b=1, new=2, *, c=3, newer=4: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=3: 0, ["b has moved"]),
        (lambda a, b=2, *, c=3: 0, ["b has another default"]),
        (lambda a, b=1, *, c=3, d: 0, ["d is required"]),
    ],
)
def test_the_comparison_of_signatures_finds_each_kind_of_break(current, expected):
    assert (
        list(breaks(released_signature("a, b=1, *, c=3"), inspect.signature(current))) == expected
    )


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: re.split(r"[( ]", line)[0])
def test_a_released_call_is_still_accepted(line):
    path, arguments, value = re.fullmatch(r"([\w.]+)(?:\((.*)\)| = (.*))?", line).groups()
    name, _, member = path.partition(".")
    assert name in fej.__all__
    owner = getattr(fej, name)
    if arguments is not None:
        current = inspect.signature(getattr(owner, member) if member else owner)
        assert list(breaks(released_signature(arguments), current)) == []
    elif value is not None:
        assert repr(owner[member].value) == value
    else:
        assert hasattr(owner, member) or member in owner.__dataclass_fields__


def test_every_public_name_is_in_the_reference():
    text = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert set(re.findall(r"\w+", text)) >= set(fej.__all__)


@pytest.mark.slow
def test_using_the_numerical_core_loads_nothing_heavy_but_torch():
    heavy = {"PIL", "matplotlib", "torchvision", "pydantic", "tifffile", "torch._dynamo"}
    code = (
        "import sys, torch, torchfej as fej; fej.Deblur(torch.ones(2, 2))(torch.rand(9, 9));"
        f"print(sorted({heavy} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
