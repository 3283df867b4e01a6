"""What users' programs and stored files rely on. Add to these fixtures; never change them."""

import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

import torchfej as fej

FIXTURES = Path(__file__).parent / "fixtures"


def call_shape(function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(bare))


def describe(name):
    value = getattr(fej, name)
    if isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in value)
        return
    if dataclasses.is_dataclass(value):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(value) if f.name[0] != "_")
    else:
        yield name + call_shape(value)
    own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("torchfej")]
    for member in sorted({m for base in own for m in vars(base) if m[0] != "_"} - {"extra_repr"}):
        found = getattr(value, member)
        yield f"{name}.{member}{call_shape(found) if callable(found) else ''}"


def interface():
    return [line for name in sorted(fej.__all__) for line in describe(name)]


def test_the_public_names_and_signatures_are_the_listed_ones():
    assert interface() == (FIXTURES / "public-interface.txt").read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text().split()
    assert {word.split(".")[-1] for word in reference} >= set(fej.__all__)


def model(fill):
    """Every layer, set and operator that holds data. ``fill`` makes that data."""
    image, kernel, number = fill(1, 4, 4), fill(3, 3), fill(())
    mask = image > 0.5
    sets = [
        fej.ResidualBall(fej.Mask(mask) @ fej.Blur(kernel), image, number),
        fej.Slabs(fej.Blur(kernel), image, number),
        fej.KnownFrequencies(torch.fft.fft2(image), mask),
        fej.KnownPixels(image, mask),
        fej.HalfSpace(image, number),
        fej.Hyperplane(image, number),
        fej.TotalFlux(number),
        fej.EuclideanBall(number, image),
        fej.L1Ball(number, image),
        fej.TotalVariationBall(number),
        fej.Resolvent(torch.diag(fill(16))),
    ]
    return torch.nn.Sequential(
        fej.Deblur(kernel, noise=number, constraints=[fej.Box(-number, number)]),
        fej.DataConsistency(fej.Blur(kernel), number, constraints=[fej.Box(-number, number)]),
        fej.Constrain(sets),
    )


def ramp(*shape):
    size = torch.empty(*shape).shape
    return torch.linspace(0.25, 1, size.numel()).view(size)


def test_a_stored_state_dict_opens_whole():
    loaded = model(torch.ones)
    loaded.load_state_dict(load_file(FIXTURES / "state-dict-v1.safetensors"))
    torch.testing.assert_close(loaded.state_dict(), model(ramp).state_dict())


def test_using_the_numerical_core_loads_nothing_heavy_but_torch():
    heavy = {"PIL", "matplotlib", "torchvision", "pydantic", "tifffile", "torch._dynamo"}
    code = (
        "import sys, torch, torchfej as fej; fej.Deblur(torch.ones(2, 2))(torch.rand(9, 9));"
        f"print(sorted({heavy} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
