from pathlib import Path

import numpy as np
import pytest

import torchfej as fej
from torchfej.app.config.loading import load_config
from torchfej.app.dispatch import Job
from torchfej.app.experiments.problem import build_problem

STUDY = (Path(__file__).parents[2] / "fixtures/config-v1-study.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("truth_file", ["signal.csv", "truth.png"])
def test_each_repeat_is_a_run_of_its_own_seed(run, folder, figures, truth_file):
    done = run(STUDY.replace("signal.csv", truth_file))
    problem = build_problem(load_config(folder / "job.yaml", Job))

    def after(steps, seed):
        settings = {"block_size": 4, "relaxation": 1.9, "tol": 0, "max_iter": steps, "seed": seed}
        return fej.solve(problem.sets, problem.x0, method="extrapolated", **settings).x

    points = {seed: fej.project(problem.sets, after(30, seed)).x for seed in (3, 4, 5)}
    expected = [
        float(20 * ((after(10, seed) - point).norm() / point.norm()).log10())
        for seed, point in points.items()
    ]
    rows = [
        row
        for row in done.rows
        if (row["block_size"], row["relaxation"], row["iteration"]) == ("4", "1.9", "10")
    ]
    assert [float(row["normalized_error_db"]) for row in rows] == pytest.approx(expected, abs=0.05)
    assert len(set(expected)) == 3 and all(float(row["seconds"]) > 0 for row in rows)

    assert done.code == 0  # although no run of the paper's method got as far as feasible
    variants = done.report["variants"]
    assert variants[2]["seconds"] == variants[3]["seconds"]
    assert [each["block_size"] for each in variants] == [1, 1, 4, 4, None]
    assert variants[2]["final_errors_db"] == pytest.approx(expected, abs=0.05)
    mean, one_run = (axes.lines[0].get_ydata()[-1] for axes in figures[2].axes[2:])
    assert (mean, one_run) == pytest.approx((np.mean(expected), expected[0]), abs=0.05)
    spread = figures[2].axes[2].collections[0].get_paths()[0].vertices
    ends = spread[spread[:, 0] == 10, 1]
    assert (ends.min(), ends.max()) == pytest.approx((min(expected), max(expected)), abs=0.05)


def test_a_start_that_is_already_feasible_is_no_error(run, capsys):
    done = run(STUDY.replace("kind: slabs", "{kind: box, low: -1}"))
    assert {(row["iteration"], row["normalized_error_db"]) for row in done.rows} == {("0", "")}
    assert "nan" not in capsys.readouterr().out.split("Wrote")[0]


@pytest.mark.slow
@pytest.mark.parametrize("high", [2, 0.1], ids=["reached at once", "no common point"])
def test_a_study_never_prints_nan(run, capsys, high):
    sets = f"{{kind: box, high: {high}}}\n  - {{kind: total_flux, total: 32}}"
    done = run(
        STUDY.replace("kind: slabs", sets)
        .replace("  - uniform: [1.5, 2.3]\n", "")
        .replace("1.9", "1.0")
    )
    kinds = {each["kind"] for each in done.report["variants"][0]["references"]}
    assert kinds == {"limit" if high > 1 else "none"}
    assert "nan" not in capsys.readouterr().out.split("Wrote")[0]


SLOW_RUNS = """
job: study
truth: truth.png
white: 255
start: zeros
precision: float64
observations: {count: 4, operator: {kind: blur, gaussian: 1.5}, noise: {uniform: [0, 5]}}
sets:
  - {kind: residual_ball, radius: 49}
  - {kind: known_frequencies, values: truth, lowest: 2}
runs: 1
relaxations: 1.0
"""


@pytest.mark.slow
def test_the_error_does_not_depend_on_the_plots_length_and_its_bounds_hold(run, folder):
    rows = []
    for steps in (100, 400):
        done = run(f"{SLOW_RUNS}blocks: {{block_size: 2, iterations: {steps}}}")
        assert done.report["variants"][0]["references"][0]["kind"] == "projection"
        rows += [row for row in done.rows if row["iteration"] == "100"]
    problem = build_problem(load_config(folder / "job.yaml", Job))
    early, limit = (
        fej.solve(problem.sets, problem.x0, method="extrapolated", block_size=2, max_iter=steps)
        for steps in (100, 100_000)
    )
    assert limit.converged.all()
    true = float(20 * ((early.x - limit.x).norm() / limit.x.norm()).log10())
    errors = [float(row["normalized_error_db"]) for row in rows]
    assert errors == pytest.approx([true, true], abs=0.75)
    assert all(float(row["lower_bound_db"]) < true < float(row["upper_bound_db"]) for row in rows)


def test_a_bad_relaxation_is_refused_before_the_first_run(run, folder):
    with pytest.raises(ValueError, match="A random relaxation must"):
        run(STUDY.replace("[1.5, 2.3]", "[1.9, 2.9]"))
    assert not (folder / "out").exists()
