from pathlib import Path

import numpy as np
import pytest

import torchfej as fej
from torchfej.app.config.loading import load_config
from torchfej.app.dispatch import Job
from torchfej.app.experiments.problem import build_problem

STUDY = (Path(__file__).parents[2] / "fixtures/config-v1-study.yaml").read_text()


@pytest.mark.parametrize("truth_file", ["signal.csv", "truth.png"])
def test_each_repeat_is_a_run_of_its_own_seed(run, folder, figures, truth_file):
    done = run(STUDY.replace("signal.csv", truth_file))
    problem = build_problem(load_config(folder / "job.yaml", Job))

    def after(steps, seed):
        settings = {"block_size": 4, "relaxation": 1.9, "tol": 0, "max_iter": steps, "seed": seed}
        return fej.solve(problem.sets, problem.x0, method="extrapolated", **settings).x

    expected = [
        float(20 * ((after(10, seed) - after(30, seed)).norm() / after(30, seed).norm()).log10())
        for seed in (3, 4, 5)
    ]
    rows = [
        row
        for row in done.rows
        if (row["block_size"], row["relaxation"], row["iteration"]) == ("4", "1.9", "10")
    ]
    assert [float(row["normalized_error_db"]) for row in rows] == pytest.approx(expected)
    assert len(set(expected)) == 3 and all(float(row["seconds"]) > 0 for row in rows)

    assert done.code == 0  # although no run of the paper's method got as far as feasible
    variants = done.report["variants"]
    assert variants[2]["seconds"] == variants[3]["seconds"]
    assert [each["block_size"] for each in variants] == [1, 1, 4, 4, None]
    assert variants[2]["final_errors_db"] == pytest.approx(expected)
    mean, one_run = (axes.lines[0].get_ydata()[-1] for axes in figures[1].axes[2:])
    assert (mean, one_run) == pytest.approx((np.mean(expected), expected[0]))


def test_a_start_that_is_already_feasible_is_no_error(run):
    done = run(STUDY.replace("kind: slabs", "{kind: box, low: -1}"))
    assert {(row["iteration"], row["normalized_error_db"]) for row in done.rows} == {("0", "")}


def test_a_bad_relaxation_is_refused_before_the_first_run(run, folder):
    with pytest.raises(ValueError, match="A random relaxation must"):
        run(STUDY.replace("[1.5, 2.3]", "[1.9, 2.9]"))
    assert not (folder / "out").exists()
