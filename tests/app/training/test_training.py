import json
from pathlib import Path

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
from torchfej.app.training.example import Draws, on_scale
from torchfej.app.training.graphs import Packed
from torchfej.app.training.optimizer import orthogonalised
from torchfej.core import host
from torchfej.priors import learned
from torchfej.priors.least_squares import Damping
from torchfej.priors.regime import Regime
from torchfej.priors.weights import SHIPPED_WEIGHTS


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    (tmp_path / "mine").mkdir()
    fej.write_image(tmp_path / "mine" / "cat.png", sharp("chelsea", 150))
    (tmp_path / "mine" / "._cat.png").write_text("not an image, and passed over")

    def write(out, steps=2, tasks=("denoise", "restore"), more=""):
        path = tmp_path / f"{out}.yaml"
        path.write_text(
            f"version: 1\nout: {out}\nphotographs: mine\ntiles: 4\n{more}stages:\n"
            + "".join(
                f"- {{task: {task}, steps: {steps}, learning_rate: 1e-2, "
                "grey_patches: 1, colour_patches: 1, patch: 48}\n"
                for task in tasks
            )
        )
        return path

    return write


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_finished_run_goes_on_with_a_stage_that_is_added(config):
    run.train(load_config(config("grown", tasks=["denoise"]), Training))
    grown, whole = (
        run.train(load_config(config(out, tasks=["denoise", "deblur"]), Training))
        for out in ("grown", "whole")
    )
    assert grown.read_bytes() == whole.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("is_fast", [False, True])
def test_training_runs_with_and_without_bfloat16(config, monkeypatch, is_fast):
    monkeypatch.setattr(learned, "has_fast_bfloat16", lambda device: is_fast)
    weights = run.train(load_config(config("mixed", 1, ["reconstruct"]), Training))
    assert load_file(weights)["schedule"].abs().max() > 0  # it starts at zero


@pytest.mark.slow
def test_a_stage_of_the_large_prior_goes_on_from_the_shipped_one(config):
    path = config("both", 1, ["deblur", "deblur"])
    path.write_text(path.read_text().removesuffix("}\n") + ", prior: large}\n")
    large = load_file(weights := run.train(load_config(path, Training)))
    shipped = fej.LearnedPrior("large").state_dict()
    assert 0 < max((large[name] - shipped[name]).abs().max() for name in shipped) < 0.01
    assert load_file(weights.with_name("prior.safetensors")).keys() != large.keys()


@pytest.mark.slow
def test_the_number_of_workers_does_not_change_the_result(config):
    alone, helped = (
        run.train(
            load_config(config(f"by-{count}", 2, ["deblur"], f"workers: {count}\n"), Training)
        )
        for count in (1, 2)
    )
    torch.testing.assert_close(load_file(alone), load_file(helped), atol=1e-3, rtol=0)


@pytest.mark.gpu
def test_replayed_graphs_train_as_a_cpu_does(config, monkeypatch):
    start = f"start_from: {SHIPPED_WEIGHTS}\n"
    on_cpu = run.train(load_config(config("cpu", 8, ["deblur"], start), Training))
    monkeypatch.undo()
    on_gpu = run.train(load_config(config("gpu", 8, ["deblur"], start), Training))
    before = load_file(SHIPPED_WEIGHTS)
    moves = (
        torch.cat([(after[name] - before[name]).flatten().float() for name in before])
        for after in map(load_file, (on_cpu, on_gpu))
    )
    assert torch.cosine_similarity(*moves, dim=0) > 0.7


def test_muon_moves_along_the_polar_factor_of_a_gradient():
    matrices = torch.randn(2, 40, 12, generator=torch.Generator().manual_seed(0)).double()
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    factors = left.mT @ orthogonalised(matrices) @ right.mT
    torch.testing.assert_close(factors, torch.eye(12).double().expand(2, 12, 12), atol=0.35, rtol=0)


def test_a_packed_object_keeps_its_tensors_and_their_identity():
    def whole(fill):
        return {
            "same": [torch.full((3,), fill)] * 2,
            "others": (torch.tensor(fill).double(), torch.ones(1, 5) > fill),
        }

    first, second = Packed.of(whole(0.5)), Packed.of(whole(2.0))
    assert first.structure == second.structure
    unpacked = first.unpacked()
    first.values.copy_(second.values)
    torch.testing.assert_close(unpacked, whole(2.0))
    assert unpacked["same"][0] is unpacked["same"][1]


def test_a_checkpoint_of_the_first_release_is_resumed(config, tmp_path):
    settings = load_config(config("old", 3, ["deblur"]), Training)
    settings = settings.model_copy(
        update={"stages": [settings.stages[0].model_copy(update={"patch": 64})]}
    )
    recipe = json.loads(settings.model_dump_json(exclude={"out", "workers"}))
    del recipe["stages"][0]["patch"], recipe["stages"][0]["cool_down"]
    before = load_file(Path(__file__).parents[2] / "fixtures" / "weights-v1.safetensors")
    saved = {"network": before, "optimizer": {"muon": {}, "adam": {}}, "stage": 0, "steps": 1}
    (tmp_path / "old").mkdir()
    torch.save(saved | {"recipe": json.dumps(recipe)}, tmp_path / "old" / "checkpoint.pt")
    after = load_file(run.train(settings))
    assert after.keys() == before.keys()
    assert 0 < (after["tail"] - before["tail"]).abs().max() < 0.01


@pytest.mark.parametrize("problem", range(len(tasks.TASKS["restore"])))
def test_the_answer_to_a_training_problem_fits_its_data(problem):
    make, shares = list(tasks.TASKS["restore"].items())[problem]
    pool, misfits = sharp("chelsea", corpus.TILE)[None], []
    for seed in range(12):
        draws = Draws(np.random.default_rng(seed))
        patches = corpus.draw_patches(pool, 2, 64, 3 if shares[1] > shares[0] else 1, draws.rng)
        example = Packed.of(make(patches, draws)).unpacked()
        with host.unchecked():
            fidelity = example.fidelity()
        truth = on_scale(fidelity, example.truth)
        if fidelity.regime is Regime.NIGHT:  # a camera distorts the streaks of lamps
            sizes = (fidelity.residuals(truth)[0] / fidelity.noise).abs().flatten(1)
            misfits += (sizes.median(1).values / 0.6745).tolist()
        elif fidelity.regime.is_on_root:
            misfits += (fidelity.misfit(truth) / fidelity.chroma.flatten()).tolist()
        else:
            step = fidelity.step(truth, Damping(torch.ones_like(fidelity.noise)))
            misfits += (step / fidelity.noise).square().mean((1, 2, 3)).sqrt().tolist()
    assert np.median(misfits) < 1.3


@pytest.mark.parametrize("sharpening", [0, 1])
def test_the_simulated_camera_keeps_an_even_colour(sharpening):
    even = torch.tensor([0.7, 0.4, 0.1]).view(1, 3, 1, 1).expand(1, 3, 8, 8)
    torch.testing.assert_close(camera._demosaiced(even, sharpening), even)
