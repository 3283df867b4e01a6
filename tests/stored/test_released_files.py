"""What users stored with each release. Add to these fixtures; never change them."""

import io
import json
import lzma
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torchfej as fej
from benchmarks.measuring import psnr
from torchfej.app.config.training import Training
from torchfej.app.training import run
from torchfej.io.kernels import read_kernel

FIXTURES = Path(__file__).parents[1] / "fixtures"
WITHIN = 10 ** (0.3 / 20)  # 0.3 dB, as a factor on the error
KINDS = ["white", "photograph", "counts", "lamps"]


def unpacked(name):
    return lzma.decompress((FIXTURES / name).read_bytes())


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
        # less than half of its error, and loses no more than any stored file may.
        assert psnr(now, before) > psnr(before, truth) + 6
        assert psnr(now, truth) > psnr(before, truth) - 0.3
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


def restored(kind, weights):
    """An image of this kind of data, restored now; its truth; and what 0.2.0 made of it."""
    case = load_file(FIXTURES / "weights-v2-results.safetensors")
    seen, truth, kernel, before = (
        case[f"{kind}.{part}"] for part in ("seen", "truth", "kernel", "restored")
    )
    light = "srgb" if kind == "photograph" else "linear"
    return fej.deblur(seen, kernel, prior=FIXTURES / weights, light=light).x, truth, before


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("kind", KINDS)
def test_weights_of_the_second_release_restore_each_kind_of_data_as_they_did(kind):
    now, truth, before = restored(kind, "weights-v2.safetensors")
    assert (now - truth).norm() < WITHIN * (before - truth).norm()


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("prior", "file"), [("default", "v3"), ("large", "v3-large")])
def test_weights_of_the_third_release_restore_each_kind_of_data_as_they_did(prior, file, kind):
    now, truth, _ = restored(kind, f"weights-{file}.safetensors")
    error = load_file(FIXTURES / "weights-v3-errors.safetensors")[f"{prior}.{kind}"]
    assert (now - truth).norm() < WITHIN * error


def test_the_weights_and_a_varying_blur_of_the_third_release_restore_as_they_did():
    case = load_file(FIXTURES / "weights-v3-results.safetensors")
    blur = fej.VaryingBlur(read_kernel(FIXTURES / "varying-blur-v1.png").grid)
    now = fej.deblur(case["seen"], blur, prior=FIXTURES / "weights-v3.safetensors").x
    assert psnr(now, case["truth"]) > psnr(case["restored"], case["truth"]) - 0.3


@pytest.fixture(scope="module")
def third():
    """Whole layers from 0.3.0. The own weights are coarsely rounded, to keep the file small."""
    return torch.load(io.BytesIO(unpacked("layers-0.3.0.pt.xz")), weights_only=False)


@pytest.mark.parametrize(
    "name",
    [
        *(
            layer + mode
            for layer in ("Deblur", "Restore", "DataConsistency", "Constrain")
            for mode in ("", ", unchecked")
        ),
        *("stock Deblur", "stock Restore", "DeblurTransform", "own weights, unchecked"),
    ],
)
def test_a_layer_saved_by_the_third_release_opens_and_does_what_it_did(third, name):
    layer, seen, truth = third["layers"][name], third["seen"], third["truth"]
    layer.load_state_dict(third["states"][name])
    with torch.no_grad():
        now = layer((0.9 * seen, seen) if name.startswith("DataConsistency") else seen)
    before = third["outputs"][name]
    assert psnr(now, truth) > psnr(before, truth) - 0.3
    assert psnr(now, before) > psnr(before, truth) + (3 if name.startswith("stock") else 10)


@pytest.mark.slow
def test_a_checkpoint_of_the_third_release_is_resumed(tmp_path):
    (tmp_path / "checkpoint.pt").write_bytes(unpacked("checkpoint-0.3.0.pt.xz"))
    saved = torch.load(tmp_path / "checkpoint.pt")
    recipe = json.loads(saved["recipe"]) | {"out": tmp_path}
    del recipe["stages"][0]["shortcuts"]
    after, before = load_file(run.train(Training(**recipe))), saved["network"]
    assert after.keys() == before.keys()
    assert 0 < max((after[name] - before[name]).abs().max() for name in before) < 0.05
