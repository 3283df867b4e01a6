"""The command with no blur given."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchfej as fej
from benchmarks.measuring import aligned_psnr
from benchmarks.problems import DATA, grey, photographed, shake_kernel
from torchfej.app.cli import main
from torchfej.app.files import solver
from torchfej.imaging.findings import BestKernel, Remark


@pytest.fixture
def shaken():
    """Save `in/shaken.png`, and give its pixels and their truth."""
    seen, truth = photographed(grey("camera")[:, 20:200, 40:220], shake_kernel(13), 0.005)
    Path("in").mkdir()
    fej.write_image("in/shaken.png", seen)
    return seen, truth


def gain(path, seen, truth):
    return aligned_psnr(fej.read_image(path), truth) - aligned_psnr(seen, truth)


@pytest.mark.slow
def test_each_file_gets_its_own_verdict_and_resume_keeps_them(run_deblur, shaken, photo, report):
    Image.open(DATA / "astronaut.png").save("in/sharp.jpg", quality=95)
    photo("in/tiny.jpg")
    first = run_deblur("in", "-o", "out")
    assert first.code == 3 and "1 restored, 2 left unchanged" in first.out
    assert [row["status"] for row in report()] == ["feasible", "feasible", "blur not identified"]
    assert "already sharp" in report()[1]["notes"]
    assert gain("out/shaken.png", *shaken) > 3
    for name in ("sharp.jpg", "tiny.jpg"):
        assert Path("out", name).read_bytes() == Path("in", name).read_bytes()
    assert [path.name for path in Path("out/kernels").glob("*.png")] == ["shaken.png"]

    again = run_deblur("in", "-o", "out", "--resume")
    assert again.code == 3 and "3 already done" in again.out

    assert (
        run_deblur("in/shaken.png", "--kernel", "out/kernels/shaken.png", "-o", "b.png").code == 0
    )
    assert gain("b.png", *shaken) > 3


def test_a_guess_is_refined_and_saved_beside_a_named_result(run_deblur, shaken):
    run = run_deblur("in/shaken.png", "--gaussian", "2", "--refine", "-o", "steady.png")
    assert run.code == 0 and "kernel refined" in run.out
    assert gain("steady.png", *shaken) > 3 and Path("steady-kernel.png").exists()


@pytest.mark.slow
def test_a_sharp_file_keeps_its_pixels_in_another_format(run_deblur):
    assert run_deblur(DATA / "camera.png", "-o", "same.tif").code == 0
    assert np.array_equal(tifffile.imread("same.tif"), Image.open(DATA / "camera.png"))


@pytest.mark.slow
def test_a_config_needs_no_blur(tmp_path):
    config = f"version: 1\njob: deblur\ninputs: ['{DATA / 'camera.png'}']\nout: out\n"
    (tmp_path / "job.yaml").write_text(config)
    with pytest.raises(SystemExit, match="0"):
        main(["restore", "--config", "job.yaml"])
    assert Path("out/camera.png").read_bytes() == (DATA / "camera.png").read_bytes()


def test_a_stack_is_pointed_to_its_optics(run_deblur, blurred):
    stack = blurred(10, 64, 64).astype("f4")
    tifffile.imwrite("stack.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    run = run_deblur("stack.tif", "-o", "out")
    assert run.code == 1 and "--na" in run.err


def test_refine_needs_a_blur(run_deblur, photo):
    assert "refine" in run_deblur(photo("a.png"), "--refine", "-o", "out").error


def test_the_best_guess_for_a_blur_that_is_not_identified_can_be_tried(
    run_deblur, photo, monkeypatch
):
    def unsure(images, kernel, real=solver.deblur, **options):
        findings = (Remark.UNIDENTIFIED, BestKernel(fej.gaussian_kernel(1.0), "a soft lens"))
        return replace(real(images, kernel, **options), findings=(findings,))

    source = photo("a.png")
    with monkeypatch.context() as patch:
        patch.setattr(solver, "deblur", unsure)
        line = run_deblur("a.png", "-o", "b.png").out.splitlines()[0]
    assert line.endswith("--kernel b-kernel.png") and "not be identified" in line
    assert Path("b.png").read_bytes() == source.read_bytes()
    run_deblur("a.png", "--kernel", "b-kernel.png", "-o", "tried.png")
    run_deblur("a.png", "--gaussian", 1, "-o", "known.png")
    assert (fej.read_image("tried.png") - fej.read_image("known.png")).abs().max() < 0.01


def test_the_frames_of_an_animation_are_times_and_no_stack(run_deblur, photo):
    first, second = (Image.open(photo(f"{seed}.png", seed=seed)) for seed in (0, 1))
    first.save("a.png", save_all=True, append_images=[second], duration=50)
    assert "1 left unchanged" in run_deblur("a.png", "-o", "b.png").out
