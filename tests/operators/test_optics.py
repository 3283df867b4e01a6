"""Optical kernels against the closed forms of diffraction theory."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, special

import torchfej as fej


def airy(aperture, wavelength, step, side, points=1):
    """The pattern on square pixels, each the mean of so many points a side."""
    at = ((np.arange(side * points) + 0.5) / points - 0.5 - side // 2) * step
    v = (2 * np.pi * aperture / wavelength * np.hypot(at[:, None], at)).clip(1e-9)
    pattern = ((special.j1(v) / v) ** 2).reshape(side, points, side, points).mean((1, 3))
    return pattern / pattern.sum()


@given(st.floats(0.1, 1.45), st.floats(350, 900), st.floats(0.1, 1.5), st.integers(4, 15))
def test_the_focus_is_an_airy_pattern_integrated_over_pixels(aperture, wavelength, width, side):
    step = width * wavelength / aperture
    expected = airy(aperture, wavelength, step, side, points=21)
    kernel = fej.optical_kernel(aperture, wavelength, 1.515, step, size=side)
    assert_allclose(kernel, expected, atol=4e-3 * expected.max())


def test_the_axis_of_a_low_aperture_is_a_squared_sinc():
    depths = np.arange(-20, 21) * 10_000
    axis = fej.optical_kernel(0.1, 500, 1.33, (10_000, 20, 20), size=(41, 1, 1)).flatten()
    assert_allclose(axis / axis.max(), np.sinc(depths * 0.1**2 / (2 * 1.33 * 500)) ** 2, atol=4e-3)


def test_a_high_aperture_agrees_with_the_angular_spectrum():
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(1024, 20)] * 2))
    axial = np.sqrt(((1.515 / 520) ** 2 - frequency**2).clip(0))
    pupils = [(frequency < 1.4 / 520) * np.exp(2j * np.pi * z * axial) for z in (-400, 0, 400)]
    expected = np.roll(abs(np.fft.ifft2(pupils)) ** 2, (30, 30), (1, 2))[:, :61, :61]
    kernel = fej.optical_kernel(1.4, 520, 1.515, (400, 20, 20), size=(3, 61, 61))
    assert_allclose(kernel / kernel.max(), expected / expected.max(), atol=6e-3)


@pytest.mark.parametrize("pinhole", [0, 1, 3])
def test_a_confocal_kernel_is_the_excitation_times_what_passes_the_pinhole(pinhole):
    at = np.arange(-100, 101) * 10
    opening = np.hypot(at[:, None], at) <= pinhole * 0.61 * 600 / 1.2
    passed = signal.fftconvolve(airy(1.2, 600, 10, 281), opening, "valid")
    expected = airy(1.2, 450, 10, 81) * passed
    kernel = fej.optical_kernel(1.2, 600, 1.33, 10, pinhole=pinhole, excitation=450, size=81)
    assert_allclose(kernel / kernel.max(), expected / expected.max(), atol=5e-3)


def test_only_a_pinhole_rejects_defocused_light():
    wide, confocal = (
        fej.optical_kernel(0.8, 520, 1, (500, 150, 150), pinhole=pinhole).sum((1, 2))
        for pinhole in (None, 1)
    )
    assert wide.min() > 0.6 * wide.max()
    assert confocal[0] < 0.02 * confocal.max()


def test_the_default_size_holds_the_light_and_pixels_may_be_oblong():
    kernel = fej.optical_kernel(1.0, 500, 1.33, (50, 100))
    assert kernel.shape == (101, 51)
    wide = fej.optical_kernel(1.0, 500, 1.33, (50, 100), size=301)
    assert wide[100:201, 125:176].sum() > 0.98


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1.4, 520, 1.33, 65), {}, "refractive index above"),
        ((1.4, 0.52, 1.5, 65), {}, "wavelength must be in nanometres"),
        ((1.4, 520, 1.5, (0.3, 0.1, 0.1)), {}, "voxel size must be in nanometres"),
        ((1.4, 520, 1.5, 65), {"excitation": 488}, "Give pinhole"),
        ((1.4, 520, 1.5, 65), {"size": (3, 3, 3)}, "size must be"),
        ((0.05, 520, 1, (5, 5, 5)), {}, "too large"),
        ((1.4, 520_000, 1.5, 65), {}, "wavelength must be in nanometres"),
        ((1.4, 520, 1.5, (1e12, 65, 65)), {}, r"voxel size must be .* got 1e\+12"),
        ((1.4, 520, 1.5, (9e6, 65, 65)), {}, "too far apart"),
        ((0.01, 520, 1, (100, 1e6, 1e6)), {}, "too large"),
        ((1.4, 520, 1.5, 1e5), {"size": 2001}, "too large"),
        ((1e-9, 520, 1, (200, 65, 65)), {}, "No objective"),
        ((1.4, 20_000, 1.5, 200), {"pinhole": 1, "excitation": 50}, "far below"),
    ],
)
def test_impossible_optics_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fej.optical_kernel(*arguments, **options)


def test_a_weak_objective_with_fine_slices_is_within_the_limits():
    assert len(fej.optical_kernel(0.16, 520, 1, (2000, 1600, 1600))) > 300


def test_a_matched_specimen_changes_nothing_and_a_mismatch_grows_with_depth():
    def kernel(**specimen):
        return fej.optical_kernel(1.3, 520, 1.515, (150, 80, 80), size=(31, 31, 31), **specimen)

    ideal = kernel()
    torch.testing.assert_close(kernel(specimen_index=1.515, depth=20_000), ideal)
    shallow, deep = (kernel(specimen_index=1.33, depth=depth) for depth in (2000, 15_000))
    assert ideal.max() > shallow.max() > deep.max()
    axis = deep[:, 15, 15]
    assert axis.argmax() == 15 and (axis - axis.flip(0)).abs().sum() > 0.2 * axis.sum()
