"""Unchecked layers as programs that run without the package, on batches of any size."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchfej as fej
from tests.support.photographs import shot

pytestmark = pytest.mark.slow

KERNEL = fej.gaussian_kernel(0.8)
SEEN = shot("chelsea", 100, 0.008, KERNEL)[0][:, :16, :80].unfold(2, 16, 16).permute(2, 0, 1, 3)
EXAMPLE, ANY_BATCH = (SEEN[:2].contiguous(),), ({0: torch.export.Dim("batch")},)


class Consistent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = fej.DataConsistency(fej.Blur(KERNEL), 0.01, check=False)

    def forward(self, x):
        return self.layer(0.9 * x, x)


def deblur():
    return fej.Deblur(KERNEL, noise=0.01, check=False)


def pipeline():
    constrain = fej.Constrain([fej.Box(0.2, 0.6)], max_iter=1, check=False)
    return nn.Sequential(Consistent(), constrain, deblur()).eval()


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    """Other kernels round differently, which bfloat16 would magnify."""
    monkeypatch.setattr("torchfej.priors.learned.has_fast_bfloat16", lambda device: False)


RUN_EXPORTED = """
import sys, torch
program = torch.export.load("model.pt2").module()
for image, expected in torch.load("data.pt"):
    torch.testing.assert_close(program(image), expected, atol=1e-4, rtol=0)
assert not any(name.startswith("torchfej") for name in sys.modules)
"""


def test_an_exported_program_takes_any_batch_without_the_package(tmp_path):
    model = pipeline()
    program = torch.export.export(model, EXAMPLE, dynamic_shapes=ANY_BATCH)
    torch.export.save(program, tmp_path / "model.pt2")
    torch.save([(each, model(each)) for each in (SEEN[4:], SEEN.flip(2))], tmp_path / "data.pt")
    subprocess.run([sys.executable, "-c", RUN_EXPORTED], cwd=tmp_path, check=True)


def test_onnxruntime_gives_what_the_layers_give(tmp_path, monkeypatch):
    model, path = pipeline(), tmp_path / "model.onnx"
    expected = model(SEEN)
    monkeypatch.undo()  # the export must keep to float32 by itself
    options = {"input_names": ["image"], "optimize": False}  # onnxruntime does that faster
    torch.onnx.export(model, EXAMPLE, path, dynamic_shapes=ANY_BATCH, **options)
    (found,) = onnxruntime.InferenceSession(path).run(None, {"image": SEEN.contiguous().numpy()})
    assert_close(torch.from_numpy(found), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("make", "device"),
    [(Consistent, "cpu"), pytest.param(deblur, "cuda", marks=pytest.mark.gpu)],
    ids=["projection", "deblur"],
)
def test_aotinductor_gives_what_the_layer_gives(make, device, tmp_path):
    layer, seen = make().to(device), SEEN.contiguous().to(device)
    program = torch.export.export(layer, (seen[:2].clone(),), dynamic_shapes=ANY_BATCH)
    path = torch._inductor.aoti_compile_and_package(program, package_path=str(tmp_path / "a.pt2"))
    assert_close(torch._inductor.aoti_load_package(path)(seen), layer(seen), atol=1e-3, rtol=0)
