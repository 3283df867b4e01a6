import numpy as np
import pytest
import torch

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.app.config.loading import load_config
from torchfej.app.config.training import Training
from torchfej.app.training import blurs, corpus, run


@pytest.fixture
def config(tmp_path):
    (tmp_path / "mine").mkdir()
    fej.write_image(tmp_path / "mine" / "cat.png", sharp("chelsea", 150))
    (tmp_path / "mine" / "._cat.png").write_text("not an image, and passed over")

    def write(out, steps=2):
        path = tmp_path / f"{out}.yaml"
        path.write_text(
            f"version: 1\nout: {out}\nphotographs: mine\ntiles: 4\nstages:\n"
            + "".join(
                f"- {{task: {task}, steps: {steps}, learning_rate: 1e-2, "
                "grey_patches: 1, colour_patches: 1}\n"
                for task in ("denoise", "deblur")
            )
        )
        return path

    return write


def test_a_resumed_run_equals_an_unbroken_one_and_gives_usable_weights(config, monkeypatch):
    monkeypatch.setattr(run, "_STEPS_PER_CHECKPOINT", 1)
    unbroken = run.train(load_config(config("unbroken"), Training))
    settings, rate = load_config(config("broken"), Training), run._learning_rate

    def interrupted(stage, step):
        if (stage.task, step) == ("deblur", 1):
            raise KeyboardInterrupt
        return rate(stage, step)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "_learning_rate", interrupted)
        run.train(settings)
    assert run.train(settings).read_bytes() == unbroken.read_bytes()

    seen, truth = shot(side=48)
    own, shipped = (fej.deblur(seen, KERNEL, prior=prior).x for prior in (unbroken, "learned"))
    assert own.isfinite().all() and psnr(own, truth) < psnr(shipped, truth)
    with pytest.raises(ValueError, match="is from other settings"):
        run.train(load_config(config("broken", steps=3), Training))


@pytest.mark.parametrize(
    ("name", "message"),
    [("checkpoint.pt", "cannot be read as a checkpoint"), ("prior.safetensors", "is an input")],
)
def test_a_file_in_the_way_is_named_and_kept(config, tmp_path, capsys, name, message):
    path = config("out")
    path.write_text(path.read_text() + "start_from: out/prior.safetensors")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    with pytest.raises(SystemExit) as ending:
        run.main(["--config", str(path)])
    assert ending.value.code == 1 and message in capsys.readouterr().err
    assert (tmp_path / "out" / name).read_text() == "mine"


def test_the_packaged_photographs_exclude_those_that_show_quality():
    assert not {"camera", "chelsea", "cat", "clock"} & set(corpus._SCIKIT_IMAGE)
    photographs, shares = corpus.packaged_photographs()
    assert len(photographs) == len(shares) and all(len(image) in (1, 3) for image in photographs)


@pytest.mark.parametrize("seed", range(25))
def test_training_kernels_are_blurs_and_their_errors_are_small(seed):
    rng = np.random.default_rng(seed)
    kernel = blurs.random_kernel(15, rng)
    wrong = blurs.mismeasured(kernel, rng)
    torch.testing.assert_close(torch.stack([kernel.sum(), wrong.sum()]), torch.ones(2))
    assert kernel.shape == (15, 15) and kernel.min() >= 0 and (kernel - wrong).abs().sum() < 0.7
