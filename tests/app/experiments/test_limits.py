import numpy as np
import pytest

BALL = "sets: {kind: residual_ball, radius: 1}"


def test_a_simulation_that_would_fill_the_memory_is_refused(run, folder):
    np.save(folder / "large.npy", np.ones((400, 400), "u1"))
    with pytest.raises(ValueError, match="count of 10,000 makes 1,600,000,000 values"):
        run(f"truth: large.npy\nobservations: {{count: 10000}}\n{BALL}")


def test_so_is_an_enlargement(run):
    steps = "[&a {kind: downsample, factor: 64}, *a, *a]"
    with pytest.raises(ValueError, match="Undoing downsample gives over 250,000,000 pixels"):
        run(f"observations: {{files: truth.png, operator: {steps}}}\n{BALL}")
