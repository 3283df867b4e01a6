"""Configs that name a matrix, choose a point of the sets, or leave the noise to be estimated."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, optimize, sparse

import torchfej as fej
from tests.support.photographs import sharp
from torchfej.io.npy import read_matrix

RNG = np.random.default_rng(0)
MATRIX = sparse.random(40, 12, 0.5, "csr", rng=RNG)
SEEN = MATRIX @ RNG.random(12) + RNG.normal(0, 0.1, 40)
SAVERS = {
    "a.npz": lambda path: sparse.save_npz(path, MATRIX),
    "b.npz": lambda path: sparse.save_npz(path, MATRIX.tocoo(), compressed=False),
    "c.npz": lambda path: np.savez(path, system=MATRIX.toarray()),
    "d.npy": lambda path: np.save(path, MATRIX.toarray()),
}


def config(
    step, rest="choose: compromise\nsets: [{kind: residual_ball, radius: 0}, {kind: box, low: 0.3}]"
):
    return f"observations: {{files: seen.csv, operator: {{kind: matrix, {step}}}}}\n{rest}"


@pytest.fixture
def scanned(folder):
    np.savetxt(folder / "seen.csv", SEEN)
    sparse.save_npz(folder / "a.npz", MATRIX)
    return folder


@pytest.mark.parametrize("name", SAVERS)
def test_a_compromise_through_a_matrix_file_is_the_least_squares_answer(run, scanned, name):
    SAVERS[name](scanned / name)
    done = run(config(f"file: {name}"))
    best = optimize.lsq_linear(MATRIX.toarray(), SEEN, (0.3, np.inf), "bvls").x
    np.testing.assert_allclose(np.loadtxt(done.out / "restored.csv"), best, atol=2e-3)
    assert done.code == 0 and done.report["status"] == "stalled"


def test_a_matrix_with_a_shape_restores_an_image_from_a_table_of_samples(run, scanned):
    np.savetxt(scanned / "seen.csv", SEEN.reshape(5, 8), delimiter=",")
    rest = "choose: least_variation\nsets: {kind: residual_ball, radius: 0.7}"
    done = run(config("file: a.npz, shape: [3, 4]", rest))
    ball = fej.ResidualBall(MATRIX, torch.tensor(SEEN), 0.7)
    expected = fej.minimize("tv", [ball], torch.zeros(1, 1, 3, 4)).x
    np.testing.assert_allclose(
        tifffile.imread(done.out / "restored.tif"), expected[0, 0], atol=0.01
    )
    assert done.code == 0


def test_weights_and_the_nearest_point(run):
    head = "truth: signal.csv\nobservations: {}\nstart: zeros\n"
    sets = "sets: [{kind: box, high: 0}, {kind: box, low: 4}, {kind: box, high: 9}]"
    done = run(f"{head}choose: compromise\nweights: [1, 3, hard]\n{sets}")
    np.testing.assert_allclose(np.loadtxt(done.out / "restored.csv"), 3, atol=1e-3)
    done = run(f"{head}choose: nearest\nsets: {{kind: total_flux, total: 64}}")
    np.testing.assert_allclose(np.loadtxt(done.out / "restored.csv"), 2, atol=1e-3)


@pytest.mark.parametrize(
    ("step", "more", "cause"),
    [
        ("file: a.npz, shape: [5, 5]", "", "12 columns"),
        ("file: signal.csv", "", "damaged or unsupported"),
        ("file: turned.npz", "", "12 rows, but the file holds 40"),
        ("file: a.npz", "prior: tv", "Keep one"),
        ("file: a.npz", "weights: [hard, hard]", "not all hard"),
    ],
)
def test_what_does_not_fit_is_refused(run, scanned, step, more, cause):
    sparse.save_npz(scanned / "turned.npz", MATRIX.T)
    with pytest.raises(ValueError, match=cause):
        run(f"{config(step)}\n{more}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": MATRIX.indices + 10**6}, "damaged"),
        ({"data": MATRIX.data * np.nan}, "NaN"),
        ({"data": MATRIX.data * 1j}, "real numbers"),
        ({"shape": (40, 10**12)}, "rows and columns"),
    ],
)
def test_a_damaged_matrix_is_refused(tmp_path, change, cause):
    parts = {name: getattr(MATRIX, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "m.npz", format="csr", **parts | change)
    with pytest.raises(ValueError, match=rf"m\.npz.*{cause}"):
        read_matrix(tmp_path / "m.npz")


def notes_for(run, folder, sigma, step="{kind: blur, gaussian: 1.5}", lost=0.0):
    rng, scene = np.random.default_rng(1), sharp("camera", 96)[0].numpy()
    seen = ndimage.gaussian_filter(scene, 1.5, mode="wrap") + rng.normal(0, 0.02, scene.shape)
    np.save(folder / "seen.npy", np.where(rng.random(seen.shape) < lost, np.nan, seen))
    observed = f"{{files: seen.npy, operator: {step}, noise: {{sigma: {sigma}}}}}"
    done = run(f"observations: {observed}\nsets: {{kind: residual_ball}}\nsolver: {{max_iter: 2}}")
    return [note for note in done.report["notes"] if "sigma" in note]


@pytest.mark.parametrize("options", [{}, {"lost": 0.3}, {"step": "{kind: downsample, factor: 2}"}])
def test_the_noise_is_estimated(run, folder, options):
    (note,) = notes_for(run, folder, "auto", **options)
    assert float(note.split()[-1]) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(("sigma", "effect"), [(0.025, None), (5, "too soft"), (0.004, "noisy")])
def test_a_stated_noise_level_far_from_the_datas_is_told(run, folder, sigma, effect):
    notes = notes_for(run, folder, sigma)
    assert notes == [] if effect is None else effect in notes[0]


@pytest.mark.parametrize("side", [12, 32])
def test_the_noise_of_a_flat_field_is_found_beside_a_blank_background(run, folder, side):
    seen = np.pad(np.random.default_rng(0).normal(0.5, 0.05, (side, side)), (32 - side) // 2)
    np.save(folder / "seen.npy", seen)
    done = run("observations: {files: seen.npy, noise: {sigma: auto}}\nsets: {kind: residual_ball}")
    assert float(done.report["notes"][-1].split()[-1]) == pytest.approx(0.05, rel=0.5)


def test_samples_that_are_not_smooth_give_no_estimate(run, scanned):
    observed = "{files: seen.csv, operator: {kind: matrix, file: a.npz}, noise: {sigma: auto}}"
    with pytest.raises(ValueError, match="Give sigma"):
        run(f"observations: {observed}\nsets: {{kind: residual_ball}}")


def test_the_noise_of_a_mosaic_and_of_a_signal_is_estimated(run, folder):
    rng = np.random.default_rng(0)
    np.save(
        folder / "raw.npy",
        np.tile([[0.8, 0.5], [0.5, 0.1]], (24, 24)) + rng.normal(0, 0.02, (48, 48)),
    )
    np.savetxt(folder / "wave.csv", np.sin(np.arange(600) / 30) + rng.normal(0, 0.02, 600))
    for given in "raw.npy, operator: {kind: mosaic, pattern: rggb}", "wave.csv":
        observed = f"{{files: {given}, noise: {{sigma: auto}}}}"
        done = run(f"observations: {observed}\nsets: {{kind: residual_ball}}")
        assert float(done.report["notes"][-1].split()[-1]) == pytest.approx(0.02, rel=0.2)
