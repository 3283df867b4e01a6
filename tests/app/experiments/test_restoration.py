import json
import math
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import torchfej as fej
from benchmarks.measuring import psnr
from torchfej.app.cli import main
from torchfej.app.dispatch import run_config, run_demo

ROOT = Path(__file__).parents[3]
SIMULATED = """
truth: truth.png
white: 255
observations: {count: 2, operator: {kind: blur, gaussian: 1}, noise: {sigma: 2}}
sets: [{kind: residual_ball, confidence: 0.999}, {kind: box, low: 0, high: 255}]
"""


@pytest.mark.slow
def test_the_demo_is_the_papers_experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_demo(Path("demo")) == 0
    report = json.loads(Path("demo/report.json").read_text())
    assert report["status"] == "feasible"
    assert [each["kind"] for each in report["sets"]][3:] == [
        "residual_ball",
        "box",
        "known_frequencies",
    ]
    assert all(each["violation"] < 1e-5 > each["violation_of_truth"] for each in report["sets"])
    restored, truth = (
        np.asarray(Image.open(path), float)
        for path in ("demo/restored.png", ROOT / "data/camera.png")
    )
    decibels = 10 * np.log10(255**2 / np.mean((restored - truth) ** 2))
    assert decibels == pytest.approx(report["psnr_db"]["restored"], abs=0.02)
    assert decibels > 24.3 > report["psnr_db"]["feasible_only"] > report["psnr_db"]["observed"] + 3
    assert report["feasible_only"]["status"] == "feasible"
    assert Path("demo/convergence.pdf").read_bytes().startswith(b"%PDF")
    for name in ("comparison.png", "convergence.png"):
        assert np.asarray(Image.open(f"demo/{name}").convert("L")).std() > 10


@pytest.mark.slow
def test_every_set_and_operator_holds_the_truth_and_is_approached(run):
    done = run((ROOT / "tests/fixtures/config-v1.yaml").read_text())
    assert len(done.report["sets"]) == 20
    assert max(each["violation_of_truth"] for each in done.report["sets"]) < 1e-6
    errors = [float(row["error_to_truth_db"]) for row in done.rows]
    assert len(errors) == 31 and errors[-1] < -6
    assert max(np.diff(errors)) < 1e-5
    assert [row["iteration"] for row in done.rows if row["violation"]] == ["0", "10", "20", "30"]


def test_the_normalized_error_has_its_closed_form(run, folder):
    # Steps of half the way to a plane halve the distance to the limit, the projection.
    np.savetxt(folder / "zeros.csv", np.zeros(4))
    done = run(
        "observations: {files: zeros.csv}\nsets: {kind: total_flux, total: 4}\nprecision: float64\n"
        "solver: {method: extrapolated, relaxation: 0.5, max_iter: 8}"
    )
    errors = [float(row["normalized_error_db"]) for row in done.rows]
    assert errors == pytest.approx([20 * math.log10(0.5**n) for n in range(9)], abs=1e-4)
    assert np.loadtxt(done.out / "restored.csv") == pytest.approx(1 - 0.5**8)
    assert done.report["limit"] == {"iterations": 32, "violation": pytest.approx(0.5**32)}
    assert (done.report["status"], done.report["psnr_db"]) == ("out of iterations", None)
    assert done.code == 3
    assert {row["error_to_truth_db"] for row in done.rows} == {""}


def test_a_run_that_is_far_from_its_limit_is_measured_against_the_sets(run, folder):
    # Each step goes a hundredth of the way to the plane, so the limit is still the projection.
    np.savetxt(folder / "zeros.csv", np.zeros(4))
    for steps in (10, 40):
        done = run(
            "observations: {files: zeros.csv}\nsets: {kind: total_flux, total: 4}\n"
            f"solver: {{method: extrapolated, relaxation: 0.01, max_iter: {steps}}}"
        )
        assert float(done.rows[10]["normalized_error_db"]) == pytest.approx(-0.873, abs=0.005)
        assert done.report["reference"]["kind"] == "projection"
        left = 20 * math.log10(0.99 ** (4 * steps))
        assert done.report["reference"]["distance_db"] == pytest.approx(left, abs=0.01)


def test_flags_replace_the_configs_keys_and_are_in_the_report(folder, figures, monkeypatch):
    (folder / "configs").mkdir()
    (folder / "configs/job.yaml").write_text("version: 1" + SIMULATED)
    monkeypatch.chdir(folder)
    settings = [
        "truth=truth.png",
        "solver.tol=1e-2",
        "sets.2.high=300",
        "observations.noise.sigma=3",
    ]
    flags = ["--seed", "3", "--device", "CPU", *(f"--set={each}" for each in settings)]
    with pytest.raises(SystemExit) as ending:
        main(["restore", "--config", "configs/job.yaml", *flags])
    config = json.loads((folder / "out/report.json").read_text())["config"]
    assert (ending.value.code, config["seed"], config["solver"]["tol"]) == (0, 3, 0.01)
    assert (config["sets"][1]["high"], config["observations"][0]["noise"]) == (300, {"sigma": 3})
    assert config["truth"] == str(folder / "truth.png")


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("solver.tool=1", "Did you mean 'tol'"),
        ("solver.tol=small", "Give a number"),
        ("seed=-1", "greater than or equal to 0"),
        ("sets.3.low=0", "Count from 1 to 2"),
        ("sets.low=0", "put the number of an entry"),
        ("seed", "write KEY=VALUE"),
        ("seed=[1", "write KEY=VALUE"),
        ("seed=!!python/name:os.getcwd", "write KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named(folder, setting, expected):
    (folder / "job.yaml").write_text("version: 1" + SIMULATED)
    with pytest.raises(ValueError, match=f"--set {re.escape(setting)}: .*{expected}"):
        run_config(folder / "job.yaml", folder / "out", [setting])


def test_the_reported_config_repeats_the_run_and_another_seed_does_not(run):
    first = run(SIMULATED)
    again = run(json.dumps(first.report["config"]), "again")
    other = run(SIMULATED + "seed: 1", "other")
    images = [(done.out / "restored.png").read_bytes() for done in (first, again, other)]
    assert images[0] == images[1] != images[2]


def test_own_16_bit_colour_file_keeps_its_depth_and_alpha(run, folder, figures):
    rng = np.random.default_rng(0)
    sharp = rng.integers(0, 65536, (16, 16, 3))
    kernel = np.loadtxt(folder / "kernel.txt")[..., None] / 16
    alpha = rng.integers(0, 65536, (16, 16, 1))
    seen = np.concatenate([ndimage.convolve(sharp * 1.0, kernel, mode="wrap").round(), alpha], -1)
    tifffile.imwrite(folder / "seen.tif", seen.astype(np.uint16), extrasamples=["unassalpha"])
    done = run(
        "white: 65535\nprecision: float64\noverrun: 1\nsets: {kind: slabs, half_width: 0.51}\n"
        "observations: {files: seen.tif, operator: {kind: blur, kernel: kernel.txt}}\n"
        "solver: {tol: 0.5}"
    )
    restored = imagecodecs.imread(done.out / "restored.png")
    assert restored.dtype == np.uint16 and (restored[..., 3:] == alpha).all()
    assert np.abs(restored[..., :3] - sharp).max() <= 3  # 8 bits would be off by up to 128
    assert [axes.get_title() for axes in figures[0].axes] == ["observed", "restored"]


def test_float_pages_are_all_restored_unscaled_and_nan_is_unobserved(run, folder, capsys):
    pages = np.stack([np.full((8, 8), level, np.float32) for level in (-5, 4000)])
    pages[1, 3, 3] = np.nan
    tifffile.imwrite(folder / "seen.tif", pages, photometric="minisblack")
    done = run("white: 255\nobservations: {files: seen.tif}\nsets: {kind: known_pixels}")
    expected = np.nan_to_num(pages, nan=4000)
    assert tifffile.imread(done.out / "restored.tif") == pytest.approx(expected, rel=1e-4)
    assert (done.report["page_statuses"], done.code) == (["feasible"] * 2, 0)
    assert "1 NaN or infinite values are treated as unobserved" in capsys.readouterr().err


def test_own_small_file_is_enlarged_with_its_alpha(run, folder, truth):
    Image.fromarray(np.stack([truth, np.full_like(truth, 77)], -1)).save(
        folder / "small.png", dpi=(100, 50)
    )
    done = run(
        "white: 255\nobservations: {files: small.png, operator: {kind: downsample, factor: 2}}\n"
        "sets: [{kind: slabs, half_width: 0.4}, {kind: box, low: 0, high: 255}]"
    )
    restored = np.asarray(Image.open(done.out / "restored.png"), float)
    assert np.abs(restored[..., 0].reshape(16, 2, 16, 2).mean((1, 3)) - truth).max() < 1
    assert (restored[..., 1] == 77).all()
    assert Image.open(done.out / "restored.png").info["dpi"] == pytest.approx((200, 100), abs=0.1)


@pytest.mark.parametrize("flavour", [{}, {"ome": True}, {"imagej": True}])
@pytest.mark.parametrize(
    ("step", "shape", "zoom"),
    [
        ("downsample, factor: 2", (2, 16, 16), 2),
        ("blur, kernel: kernel.txt, boundary: valid", (2, 10, 10), 1),
        ("differences", (8, 8), 1),
    ],
)
def test_a_tiff_of_a_new_shape_is_described_truly(run, folder, flavour, step, shape, zoom):
    tifffile.imwrite(folder / "seen.tif", np.ones((2, 8, 8), "f4"), resolution=(4, 5), **flavour)
    done = run(
        f"observations: {{files: seen.tif, operator: {{kind: {step}}}}}\n"
        "sets: {kind: box, low: 0}"
    )
    still_fits = "imagej" in flavour and len(shape) == 3
    with tifffile.TiffFile(done.out / "restored.tif") as result:
        assert result.asarray().shape == shape
        assert result.pages[0].resolution == (4 * zoom, 5 * zoom)
        assert bool(result.pages[0].description) == still_fits
    assert len(done.report["notes"]) == (not still_fits)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "clipped"), [(-0.1, True), (1.001, False), (1.1, True)])
def test_values_that_the_file_cannot_hold_are_reported(run, capsys, level, clipped):
    done = run(
        f"observations: {{files: start.png}}\nsets: {{kind: total_flux, total: {256 * level}}}"
    )
    for text in (str(done.report["notes"]), capsys.readouterr().err):
        assert ("restored.png: 256 values were clipped" in text) == clipped


@pytest.mark.parametrize("name", ["steps.csv", "steps.npy"])
def test_observed_differences_of_a_signal_are_summed_up(run, folder, name):
    (np.save if name.endswith("npy") else np.savetxt)(folder / name, [1.0, 2.0, -3.0, 0.0])
    done = run(
        f"observations: {{files: {name}, operator: {{kind: differences}}}}\n"
        "sets: [{kind: residual_ball, radius: 1e-3}, {kind: total_flux, total: 4}]"
    )
    assert np.loadtxt(done.out / "restored.csv") == pytest.approx([0, 1, 3, 0], abs=5e-3)


def test_a_balls_radius_counts_only_the_observed_pixels(run, folder):
    np.savetxt(folder / "seen.csv", [100.0] * 9 + [np.nan] * 91)
    done = run(
        "observations: {files: seen.csv, noise: {sigma: 1}}\nstart: zeros\n"
        "sets: {kind: residual_ball}"
    )
    residual = np.linalg.norm(np.loadtxt(done.out / "restored.csv")[:9] - 100)
    assert residual == pytest.approx(math.sqrt(9 + 1.96 * math.sqrt(18)), rel=1e-3)


def test_sets_that_do_not_meet_still_give_every_file_and_advice(run, capsys):
    done = run(
        "truth: truth.png\nobservations: {}\n"
        "sets: [{kind: box, low: 0, high: 1}, {kind: total_flux, total: 1000}]"
    )
    assert (done.report["status"], done.code) == ("infeasible", 3)
    assert len(list(done.out.iterdir())) == 6
    assert done.report["reference"]["kind"] == "none" and not done.rows[0]["normalized_error_db"]
    assert str(fej.Status.INFEASIBLE) in capsys.readouterr().out


def test_an_input_is_never_overwritten(run, folder):
    (folder / "truth.png").rename(folder / "restored.png")
    before = (folder / "restored.png").read_bytes()
    with pytest.raises(ValueError, match=r"restored\.png: is an input"):
        run(SIMULATED.replace("truth.png", "restored.png"), ".")
    assert (folder / "restored.png").read_bytes() == before


def test_what_a_killed_run_left_is_removed(run, folder):
    (folder / "out").mkdir()
    (folder / "out/.restored.png.0123abcd.part").touch()
    assert not list(run(SIMULATED).out.glob(".*"))


def test_an_unusable_destination_is_found_before_the_work(run, monkeypatch):
    monkeypatch.setattr("torchfej.solve", lambda *_, **__: pytest.fail("ran"))
    with pytest.raises(OSError, match="Choose another output folder"):
        run(SIMULATED, "truth.png/out")


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("truth.png", "gone.png", "gone.png: no such file"),
        ("gaussian: 1", "gaussian: 1e4", "observation 1: The kernel, 80000 pixels across"),
        ("blur, gaussian: 1", "downsample, factor: 3", "not multiples of the factor 3"),
        (", noise: {sigma: 2}", "", "set 1 (residual_ball): Its size is unknown"),
        ("box, low: 0, high: 255", "known_pixels", "set 2 (known_pixels): An observation has"),
        ("white: 255", "start: signal.csv", "signal.csv: has shape (1, 32)"),
        ("blur, gaussian: 1", "mask, file: kernel.txt", "kernel.txt: has shape (1, 1, 3, 3)"),
        ("count: 2", "files: signal.csv", "different shapes"),
        ("white: 255", "device: abacus", "device: 'abacus' is not available"),
        ("white: 255", "solver: {relaxation: {uniform: [1.9, 3]}}", "E[lambda (2 - lambda)]"),
    ],
)
def test_the_command_ends_with_one_line(folder, capsys, old, new, expected):
    (folder / "job.yaml").write_text("version: 1" + SIMULATED.replace(old, new))
    with pytest.raises(SystemExit) as ending:
        main(["restore", "--config", str(folder / "job.yaml"), "--out", str(folder / "out")])
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert ending.value.code == 1 and expected in line and str(folder) in line


def test_a_deblur_job_is_handed_over_with_the_new_folder(folder):
    (folder / "job.yaml").write_text(
        "version: 1\njob: deblur\ninputs: truth.png\nout: unused\n"
        "gaussian: 1\nnoise: 0.05\nprior: tv"
    )
    with pytest.raises(SystemExit) as ending:
        main(["restore", "--config", str(folder / "job.yaml"), "--out", str(folder / "out")])
    (result,) = (folder / "out").glob("*.png")
    assert ending.value.code == 0 and fej.read_image(result).shape == (1, 16, 16)
    assert not (folder / "unused").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "original", "least"),
    [
        ("inpainting", "chelsea", 35),
        ("super-resolution", "camera", 31),
        ("demosaicing", "chelsea", 38),
        ("merging", "camera", 30),
    ],
)
def test_a_shipped_config_recovers_the_original_without_seeing_it(
    name, original, least, tmp_path, figures
):
    assert run_config(ROOT / f"configs/{name}.yaml", tmp_path) == 0
    assert "truth" not in json.loads((tmp_path / "report.json").read_text())["config"]
    restored, truth = map(
        fej.read_image, (tmp_path / "restored.png", ROOT / f"data/{original}.png")
    )
    assert restored.shape == truth.shape and psnr(restored, truth) > least


def test_a_prior_adds_a_panel_and_leaves_the_log_as_it_was(run, figures):
    plain = run(SIMULATED)
    figures.clear()
    done = run(SIMULATED + "prior: TV", "with-prior")
    titles = [axes.get_title().split(",")[0] for axes in figures[0].axes]
    assert titles == ["observed", "feasible only", "with the prior", "true"]
    assert done.report["psnr_db"]["feasible_only"] == plain.report["psnr_db"]["restored"]
    assert [row["violation"] for row in done.rows] == [row["violation"] for row in plain.rows]


def test_a_prior_that_cannot_serve_a_signal_names_one_that_can(run):
    with pytest.raises(ValueError, match='prior="tv"'):
        run("observations: {files: signal.csv}\nsets: {kind: box, low: 0}\nprior: learned")


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "grbg", "gbrg"])
@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_a_grey_mosaic_becomes_its_colour(run, folder, pattern, suffix):
    colour = {"r": 0.8, "g": 0.5, "b": 0.1}
    raw = np.tile(np.array([colour[letter] for letter in pattern], "f4").reshape(2, 2), (5, 6))[:9]
    (tifffile.imwrite if suffix == "tif" else np.save)(folder / f"raw.{suffix}", raw)
    done = run(
        f"observations: {{files: raw.{suffix}, operator: {{kind: mosaic, pattern: {pattern}}}}}\n"
        "sets: {kind: known_pixels}\nprior: tv"
    )
    restored = fej.read_image(done.out / f"restored.{suffix}").numpy()
    assert pytest.approx(np.tile([0.8, 0.5, 0.1], (12, 9, 1)), abs=1e-3) == restored.T


def test_photon_noise_is_simulated_and_restored(run):
    done = run((ROOT / "tests/fixtures/config-v1-photons.yaml").read_text())
    assert done.code == 0 and done.report["sets"][0]["violation_of_truth"] == 0
    assert done.report["psnr_db"]["restored"] > 20
    with pytest.raises(ValueError, match="Use kind: photon_counts"):
        run(SIMULATED.replace("sigma: 2", "poisson: {gain: 1}"))
