import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

import torchfej as fej
from tests.support.problems import both_methods
from tests.support.tensors import close, lengths

EXAMPLE = Path(__file__).parents[2] / "examples" / "infinite_family.py"


def tangent_to_the_circle(generator):
    direction = torch.randn(2, generator=generator)
    return fej.HalfSpace(direction, direction.norm())


@pytest.mark.slow
def test_the_example_bounds_the_response_on_whole_bands(capsys):
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert capsys.readouterr().out.startswith("feasible")
    half = example["result"].x[0].numpy()
    frequencies, response = signal.freqz(np.r_[half[:0:-1] / 2, half[0], half[1:] / 2], worN=8192)
    passed = np.abs(response[frequencies <= example["PASS_EDGE"]]) - 1
    errors = np.abs(np.r_[passed, response[frequencies >= example["STOP_EDGE"]]])
    assert np.mean(errors > example["AIM"] * 1.001) < 0.05  # stopping promises a few percent
    assert errors.max() < example["RIPPLE"]


@both_methods
def test_all_tangents_make_a_disk(method):
    family = fej.SampledFamily(tangent_to_the_circle, draws=20)
    result = fej.solve([family], torch.tensor([[3.0, 4.0], [-9.0, 0.0]]), **method)
    assert result.converged.all() and lengths(result.x).max() < 1.1


def test_an_image_that_leaves_the_batch_does_not_change_the_others_draws():
    sets, far = [fej.SampledFamily(tangent_to_the_circle, draws=5)], [30.0, 40.0]
    early, late = (
        fej.solve(sets, torch.tensor([first, far]), seed=[1, 2]) for first in ([0.0, 0.0], far)
    )
    close(early.x[1], late.x[1], 1e-5)
