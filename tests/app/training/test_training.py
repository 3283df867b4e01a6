import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchfej as fej
from benchmarks.measuring import psnr
from tests.support.photographs import KERNEL, sharp, shot
from torchfej.app.config.loading import load_config
from torchfej.app.config.training import Training
from torchfej.app.training import blurs, camera, corpus, run, tasks
from torchfej.app.training.example import Draws
from torchfej.app.training.pace import Pace
from torchfej.priors.least_squares import Damping
from torchfej.priors.photons import PhotonFidelity


@pytest.fixture
def config(tmp_path):
    (tmp_path / "mine").mkdir()
    fej.write_image(tmp_path / "mine" / "cat.png", sharp("chelsea", 150))
    (tmp_path / "mine" / "._cat.png").write_text("not an image, and passed over")

    def write(out, steps=2, tasks=("denoise", "deblur", "restore"), more=""):
        path = tmp_path / f"{out}.yaml"
        path.write_text(
            f"version: 1\nout: {out}\nphotographs: mine\ntiles: 4\n{more}stages:\n"
            + "".join(
                f"- {{task: {task}, steps: {steps}, learning_rate: 1e-2, "
                "grey_patches: 1, colour_patches: 1}\n"
                for task in tasks
            )
        )
        return path

    return write


def test_a_resumed_run_equals_an_unbroken_one_and_gives_usable_weights(config, monkeypatch):
    monkeypatch.setattr(run, "_STEPS_PER_CHECKPOINT", 1)
    unbroken = run.train(load_config(config("unbroken"), Training))
    settings, rate = load_config(config("broken"), Training), run._learning_rate

    def interrupted(stage, step):
        if (stage.task, step) == ("restore", 1):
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
    wrong = blurs.mismeasured(kernel, rng, 1)
    torch.testing.assert_close(torch.stack([kernel.sum(), wrong.sum()]), torch.ones(2))
    assert kernel.shape == (15, 15) and kernel.min() >= 0 and (kernel - wrong).abs().sum() < 0.7


def test_a_finished_run_goes_on_with_a_stage_that_is_added(config):
    run.train(load_config(config("grown", tasks=["denoise"]), Training))
    grown, whole = (
        run.train(load_config(config(out, tasks=["denoise", "deblur"]), Training))
        for out in ("grown", "whole")
    )
    assert grown.read_bytes() == whole.read_bytes()


@pytest.mark.parametrize("is_fast", [False, True])
def test_training_runs_with_and_without_bfloat16(config, monkeypatch, is_fast):
    monkeypatch.setattr(tasks, "has_fast_bfloat16", lambda device: is_fast)
    weights = run.train(load_config(config("mixed", 2, ["restore", "reconstruct"]), Training))
    assert load_file(weights)["schedule"].abs().max() > 0  # it starts at zero


def test_the_large_prior_grows_from_the_default_and_leaves_its_passes_alone(config):
    path = config("grown", 2, ["deblur", "deblur"])
    path.write_text(path.read_text().removesuffix("}\n") + ", prior: large}\n")
    large = load_file(weights := run.train(load_config(path, Training)))
    default = load_file(weights.with_name("prior.safetensors"))
    assert all(torch.equal(large[name], values) for name, values in default.items())
    assert large["phases.5.fine.0.second.weight"].abs().max() > 0  # it starts at zero
    with pytest.raises(ValueError, match="holds a large prior"):
        run.train(load_config(config("shrunk", more=f"start_from: {weights}\n"), Training))


def test_the_pace_counts_the_operations_of_a_convolution(monkeypatch):
    clock = iter([0.0, 1e-9])
    monkeypatch.setattr(
        "torchfej.app.training.pace.time", SimpleNamespace(perf_counter=clock.__next__)
    )
    pace = Pace(workers=2)
    with pace.step():
        torch.conv2d(torch.ones(1, 3, 6, 6), torch.ones(5, 3, 3, 3))
    assert str(pace) == f"{2 * 2 * (5 * 4 * 4) * (3 * 3 * 3)} GFLOP/s"


def test_two_workers_train_one_network(config):
    weights = run.train(load_config(config("pair", 3, ["restore"], "workers: 2\n"), Training))
    assert load_file(weights)["phases.2.tail"].abs().max() > 0  # it starts at zero


def test_a_checkpoint_of_the_first_release_is_resumed(config, tmp_path):
    settings = load_config(config("old", 3, ["deblur"]), Training)
    recipe = json.loads(settings.model_dump_json(exclude={"out", "workers"}))
    del recipe["stages"][0]["patch"], recipe["stages"][0]["cool_down"]
    before = load_file(Path(__file__).parents[2] / "fixtures" / "weights-v1.safetensors")
    saved = {"network": before, "optimizer": {"muon": {}, "adam": {}}, "stage": 0, "steps": 1}
    (tmp_path / "old").mkdir()
    torch.save(saved | {"recipe": json.dumps(recipe)}, tmp_path / "old" / "checkpoint.pt")
    after = load_file(run.train(settings))
    assert after.keys() == before.keys()
    assert 0 < (after["tail"] - before["tail"]).abs().max() < 0.01


@pytest.mark.parametrize("problem", range(len(tasks._TASKS["restore"])))
def test_the_answer_to_a_training_problem_fits_its_data(problem):
    make, shares = list(tasks._TASKS["restore"].items())[problem]
    pool, misfits = sharp("chelsea", corpus.TILE)[None], []
    for seed in range(12):
        draws = Draws(*(np.random.default_rng([seed, each]) for each in range(2)))
        patches = corpus.draw_patches(pool, 2, 64, 3 if shares[1] > shares[0] else 1, draws.own)
        example = make(patches, draws)
        fidelity, truth = example.fidelity, example.truth
        if truth.shape != fidelity.start.shape:  # the margin of the answer is not kept
            continue
        for axis, part in enumerate(example.window, 2):
            truth = truth.roll(part.start or 0, axis)
        if isinstance(fidelity, PhotonFidelity):
            misfits += fidelity.misfit(truth).tolist()
        else:
            step = fidelity.step(truth, Damping(torch.ones_like(fidelity.noise)))
            misfits += (step / fidelity.noise).square().mean((1, 2, 3)).sqrt().tolist()
    assert np.median(misfits) < 1.3


@pytest.mark.parametrize("sharpening", [0, 1])
def test_the_simulated_camera_keeps_an_even_colour(sharpening):
    even = torch.tensor([0.7, 0.4, 0.1]).view(1, 3, 1, 1).expand(1, 3, 8, 8)
    torch.testing.assert_close(camera._demosaiced(even, sharpening), even)
