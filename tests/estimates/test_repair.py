import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special

import torchfej as fej


def bell(sigma, *shape, shift=0.0):
    """A Gaussian that is integrated over pixels and sums to one."""
    kernel = np.ones(())
    for side in shape:
        edges = np.arange(side + 1) - side // 2 - 0.5 - shift
        kernel = kernel[..., None] * np.diff(special.ndtr(edges / sigma))
    return kernel / kernel.sum()


def moffat(side):
    at = np.arange(side) - side // 2
    return (1 + (at[:, None] ** 2 + at**2) / 6) ** -1.5


def shake(seed):
    steps = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(2, 400)), 20)
    return np.histogram2d(*steps.cumsum(1), bins=21)[0]


def recorded(light, offset=100, read_noise=2, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.poisson(light) + rng.normal(offset, read_noise, light.shape)).round()


def repair(kernel, **options):
    values, notes = fej.repair_kernel(torch.as_tensor(np.array(kernel)), **options)
    return values.numpy(), "; ".join(notes)


def error(kernel, truth):
    """The largest difference between the two transfer functions."""
    margins = [
        (n // 2 - m // 2, n - m - n // 2 + m // 2)
        for n, m in zip(truth.shape, kernel.shape, strict=True)
    ]
    return abs(np.fft.fftn(np.pad(kernel, margins) / kernel.sum() - truth / truth.sum())).max()


WIDE_FIELD = fej.optical_kernel(1.2, 520, 1.33, (200, 90, 90), size=(25, 48, 48)).double().numpy()
AIRY = fej.optical_kernel(1.2, 520, 1.33, 110).double().numpy()


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((1, 1)),
        np.ones((15, 15)),
        bell(2, 33, 33),
        bell(6, 16, 16, shift=-0.5),
        moffat(31),
        AIRY,
        WIDE_FIELD,
        np.random.default_rng(0).poisson(1e9 * WIDE_FIELD) * 1.0,
        np.random.default_rng(0).random((15, 15)),
        bell(2, 21, 21) + np.random.default_rng(0).normal(0, 1e-5, (21, 21)),
        fej.motion_kernel(25, 45).numpy(),
        fej.disk_kernel(9).numpy(),
        np.array([[3, 2, 1, 1, 1, 1, 1, 2, 3.0]]),
        np.diag([3, 2, 1, 1, 1, 1, 1, 2, 3.0]),
    ],
)
def test_a_clean_kernel_is_left_alone(kernel):
    values, notes = repair(kernel)
    assert_array_equal(values, kernel)
    assert notes == ""


@given(st.integers(0, 1000))
def test_so_is_a_shaken_one(seed):
    assert_array_equal(repair(shake(seed))[0], shake(seed))


@pytest.mark.parametrize("row", [0.7 ** np.arange(12), [1, 0, 0, 0, 0, 0, 0, 0.5]])
def test_a_smear_or_a_ghost_that_starts_in_the_corner_is_not_unwrapped(row):
    assert_array_equal(repair([row])[0], [row])


@given(
    st.floats(1, 3),
    st.integers(25, 90),
    st.sampled_from([-20, 10, 100, 2000]),
    st.floats(1, 8),
    st.integers(0, 1000),
)
@example(sigma=2.0, side=25, offset=10, read_noise=5.0, seed=0)
def test_a_raw_bead_gives_its_kernel(sigma, side, offset, read_noise, seed):
    side = max(side, round(11 * sigma))  # in a narrower field, a faint offset passes for a tail
    truth = bell(sigma, side, side)
    kernel, notes = repair(recorded(3000 * truth / truth.max(), offset, read_noise, seed))
    assert error(kernel, truth) < 0.04
    assert kernel.sum() == pytest.approx(3000 / truth.max(), rel=0.04)
    assert "offset" in notes
    assert "centre" not in notes


def test_the_tails_of_a_raw_wide_field_bead_survive_a_drifting_offset():
    drift = np.linspace(0, 3, len(WIDE_FIELD))[:, None, None]
    kernel, _ = repair(recorded(1e6 * WIDE_FIELD) + drift)
    assert error(kernel, WIDE_FIELD) < 0.05
    assert kernel.sum() == pytest.approx(1e6, rel=0.06)


def test_a_star_on_a_bright_sky_keeps_its_wings():
    kernel, _ = repair(recorded(1e5 * moffat(61) + 3000))
    assert error(kernel, moffat(61)) < 0.1 < error(recorded(1e5 * moffat(61) + 3000), moffat(61))


def test_another_bead_and_a_hot_pixel_go_with_the_empty_field():
    truth = bell(1.5, 96, 96)
    raw = recorded(4e4 * truth + 1e4 * bell(1.5, 96, 96, shift=25))
    raw[10, 70] = 60_000
    kernel, notes = repair(raw.astype(np.int32))
    assert error(kernel, truth) < 0.02
    assert max(kernel.shape) < 40
    assert "left out" in notes


@pytest.mark.parametrize("clipped", [False, True])
def test_noise_is_removed_where_the_offset_already_was(clipped):
    truth = bell(2, 64, 64)
    raw = recorded(1e4 * truth, offset=0, read_noise=5)
    raw = raw.clip(0) if clipped else raw
    assert error(repair(raw)[0], truth) < 0.7 * error(raw, truth)


# A wrapped kernel is known by a dark seam, which a bell wider than this lacks in nine pixels.
@given(st.lists(st.integers(9, 20), min_size=1, max_size=3), st.floats(0.7, 1.6), st.booleans())
def test_a_kernel_stored_about_its_corner_is_unwrapped(shape, sigma, wrong_way):
    truth = bell(sigma, *shape)
    wrong_way &= all(side % 2 for side in shape)
    kernel, notes = repair(np.fft.fftshift(truth) if wrong_way else np.fft.ifftshift(truth))
    assert_array_equal(kernel, truth)
    assert "corner" in notes


def test_so_are_a_streak_and_a_stack_whose_slices_alone_are_wrapped():
    streak = np.pad(fej.motion_kernel(9, 30), 10)
    assert_array_equal(repair(np.fft.ifftshift(streak))[0], streak)
    assert_array_equal(repair(np.fft.ifftshift(WIDE_FIELD, (1, 2)))[0], WIDE_FIELD)


def test_a_kernel_off_centre_is_reported_and_not_moved():
    moved = np.roll(bell(2, 41, 41), (7, -3), (0, 1))
    kernel, notes = repair(moved)
    assert_array_equal(kernel, moved)
    assert notes == "off centre, which shifts the result, in pixels, 7.0 up and 3.0 right"
    assert error(repair(recorded(1e5 * moved))[0], moved) < 0.02
    assert "3.0 slices later" in repair(WIDE_FIELD[6:])[1]


@given(st.sampled_from([0.5, 2, 2.5, 3, 4]), st.sampled_from([(61, 0), (60, 0), (60, -0.5)]))
def test_binning_keeps_the_flux_and_the_centre(factor, grid):
    side, shift = grid
    kernel, _ = repair(7 * bell(6, side, side, shift=shift), oversampling=factor)
    truth = bell(6 / factor, *kernel.shape)
    assert kernel.sum() == pytest.approx(7)
    assert_allclose(kernel / 7, truth, atol=0.012 * truth.max())
    assert_allclose(ndimage.center_of_mass(kernel), len(kernel) // 2, atol=1e-3)


def test_each_channel_is_repaired_by_itself():
    clean, other = bell(1, 40, 40), bell(2, 40, 40)
    kernels, notes = repair([clean, recorded(1e5 * other)], dims=2)
    assert_array_equal(kernels[0], clean)
    assert error(kernels[1], other) < 0.02
    assert "channel 1: an offset" in notes
    assert "channel 0" not in notes


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        ([[1, np.nan]], {}, "NaN"),
        ([[1, -1.0]], {}, "sums to zero"),
        ([[1, 1.0]], {"dims": 3}, "spatial axes"),
        ([[1, 1.0]], {"oversampling": 0}, "oversampling must be"),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        repair(kernel, **options)


def test_a_smoothed_bead_loses_its_offset_but_a_floor_without_noise_is_only_reported():
    smoothed = ndimage.gaussian_filter(recorded(1e5 * bell(1.5, 64, 64)), 2)
    assert error(repair(smoothed)[0], bell(2.5, 64, 64)) < 0.02
    veiled = 1e4 * bell(2, 33, 33) + 100
    assert_array_equal(repair(veiled)[0], veiled)
    assert "floor of 100" in repair(veiled)[1]
