import pytest

import torchfej as fej
from benchmarks.measuring import aligned_psnr
from benchmarks.problems import DATA
from examples import (
    before_and_after,
    learn_a_kernel,
    scans,
    train_through_data_consistency,
    train_with_random_masks,
    tune_the_prior,
)


def test_the_layer_helps_a_briefly_trained_network(tmp_path):
    without, with_layer = train_through_data_consistency.main(tmp_path / "out.png", steps=10)
    assert with_layer.mean() > without.mean() + 1 and (tmp_path / "out.png").exists()


@pytest.mark.slow
def test_a_network_learns_to_fill_random_masks(tmp_path):
    untrained, trained = (train_with_random_masks.main(tmp_path / "out.png", n) for n in (0, 30))
    assert trained > untrained + 3


def test_a_chosen_point_is_nearer_the_truth_than_the_first_that_is_found(tmp_path):
    for first, *chosen in scans.main(tmp_path / "out.png", side=48):
        assert min(chosen) > first + 1


@pytest.mark.slow
def test_the_kernel_is_learned(tmp_path):
    assert learn_a_kernel.main(tmp_path / "out.png", steps=30) < 0.7  # it begins at 0.84


def test_a_briefly_tuned_prior_is_better_on_its_own_images(tmp_path):
    shipped, tuned = tune_the_prior.main(tmp_path / "mine.safetensors", steps=6)
    assert tuned > shipped + 2


@pytest.mark.slow
def test_each_picture_on_the_front_page_is_nearer_the_truth_after_than_before(tmp_path):
    pairs = before_and_after.main(tmp_path / "out.png")
    truths = [fej.read_image(DATA / f"{name}.png") for name in ("chelsea", "nuclei", "camera")]
    truths[1] /= before_and_after.SHOWN_AS_WHITE
    for (before, after), truth in zip(pairs, truths, strict=True):
        assert aligned_psnr(after, truth.clamp(0, 1)) > aligned_psnr(before, truth.clamp(0, 1)) + 2
    assert (tmp_path / "out.png").exists()
