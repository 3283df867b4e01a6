"""What users' programs and stored files rely on. Add to these fixtures; never change them."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torchfej as fej
from benchmarks.measuring import psnr
from torchfej.io.kernels import read_kernel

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


@pytest.mark.parametrize("page", ["reference.md", "docstrings.md"])
def test_every_public_name_is_in_the_reference(page):
    text = (Path(__file__).parents[1] / "docs" / page).read_text()
    assert set(re.findall(r"\w+", text)) >= set(fej.__all__)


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


@pytest.fixture(scope="module")
def saved():
    """Whole layers from `torch.save` under 0.1.0, with an input and what each made of it."""
    return torch.load(FIXTURES / "layers-v1.pt", weights_only=False)


@pytest.mark.parametrize("name", ["learned", "tv", "transform", "constrain", "consistency"])
def test_a_saved_layer_opens_and_does_what_it_did(saved, name):
    seen, truth, before = saved["seen"], saved["truth"], saved["outputs"][name]
    with torch.no_grad():
        now = saved["layers"][name]((0.9 * seen, seen) if name == "consistency" else seen)
    if name in ("learned", "transform"):
        # These name the shipped weights, which a release may retrain. The result then moves by
        # less than half of its error, and not for the worse.
        assert psnr(now, before) > psnr(before, truth) + 6
        assert psnr(now, truth) > psnr(before, truth)
    else:
        assert psnr(now, before) > 35 and psnr(now, truth) > psnr(before, truth) - 0.5


def test_every_saved_set_and_operator_opens_whole(saved):
    loaded, fresh = saved["every_set"], model(ramp)
    torch.testing.assert_close(loaded.state_dict(), fresh.state_dict())
    x = ramp(2, 1, 4, 4).flip(-1)
    for old, new in zip(loaded[2].sets, fresh[2].sets, strict=True):
        torch.testing.assert_close(old(x), new(x))


def test_weights_from_the_released_training_script_restore_as_they_did():
    case = load_file(FIXTURES / "weights-v1-result.safetensors")
    own, shipped = (
        fej.deblur(case["seen"], case["kernel"], prior=prior, noise=0.01).x
        for prior in (FIXTURES / "weights-v1.safetensors", "learned")
    )
    assert psnr(own, case["restored"]) > max(48, psnr(shipped, case["restored"]))


@pytest.mark.parametrize("name", ["srgb", "counts", "unchecked", "constrain"])
def test_a_layer_saved_by_the_second_release_opens_and_does_what_it_did(name):
    saved = torch.load(FIXTURES / "layers-0.2.0.pt", weights_only=False)
    layer, truth, before = saved["layers"][name], saved["truth"], saved["outputs"][name]
    layer.load_state_dict(saved["states"][name])
    with torch.no_grad():
        now = layer(saved["seen"])
    assert psnr(now, before) > psnr(before, truth) + 6
    assert psnr(now, truth) > psnr(before, truth) - 0.3


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("kind", ["white", "photograph", "counts", "lamps"])
def test_weights_of_the_second_release_restore_each_kind_of_data_as_they_did(kind):
    case = load_file(FIXTURES / "weights-v2-results.safetensors")
    seen, truth, kernel, before = (
        case[f"{kind}.{part}"] for part in ("seen", "truth", "kernel", "restored")
    )
    light = "srgb" if kind == "photograph" else "linear"
    now = fej.deblur(seen, kernel, prior=FIXTURES / "weights-v2.safetensors", light=light).x
    assert (now - truth).norm() < 10 ** (0.3 / 20) * (before - truth).norm()


def test_the_weights_and_a_varying_blur_of_the_third_release_restore_as_they_did():
    case = load_file(FIXTURES / "weights-v3-results.safetensors")
    blur = fej.VaryingBlur(read_kernel(FIXTURES / "varying-blur-v1.png").grid)
    now = fej.deblur(case["seen"], blur, prior=FIXTURES / "weights-v3.safetensors").x
    assert psnr(now, case["truth"]) > psnr(case["restored"], case["truth"]) - 0.3


def test_using_the_numerical_core_loads_nothing_heavy_but_torch():
    heavy = {"PIL", "matplotlib", "torchvision", "pydantic", "tifffile", "torch._dynamo"}
    code = (
        "import sys, torch, torchfej as fej; fej.Deblur(torch.ones(2, 2))(torch.rand(9, 9));"
        f"print(sorted({heavy} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
