import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchfej as fej
from tests.support.tensors import close


def covariance(kernel):
    grid = np.indices(kernel.shape).reshape(2, -1)
    return np.cov(grid, aweights=kernel.flatten().numpy(), bias=True)


@pytest.mark.parametrize("sigmas", [(2.0,), (1.5, 1.5), (1.0, 2.0), (0.5, 1.0, 1.5)])
def test_the_gaussian_is_scipys(sigmas):
    kernel = fej.gaussian_kernel(sigmas, dtype=torch.float64)
    impulse = np.zeros(kernel.shape)
    impulse[tuple(side // 2 for side in kernel.shape)] = 1
    close(kernel, ndimage.gaussian_filter(impulse, sigmas, mode="constant"))


@given(st.floats(0.01, 12), st.floats(-360, 360))
def test_kernels_are_centred_nonnegative_and_sum_to_one(size, angle):
    for kernel in (
        fej.gaussian_kernel(size),
        fej.disk_kernel(size),
        fej.motion_kernel(size, angle),
    ):
        assert all(side % 2 for side in kernel.shape) and kernel.min() >= 0
        close(kernel.sum(), 1, 1e-5)
        close(kernel, kernel.flip(0, 1), 1e-6)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_a_streak_has_the_length_and_direction_asked_for(angle):
    variances, axes = np.linalg.eigh(covariance(fej.motion_kernel(20, angle)))
    up_and_right = [-math.sin(math.radians(angle)), math.cos(math.radians(angle))]
    assert abs(axes[:, 1] @ up_and_right) == pytest.approx(1, abs=1e-4)
    assert variances[1] == pytest.approx(20**2 / 12, rel=0.01)


def test_a_disk_has_the_area_and_spread_of_its_radius():
    kernel = fej.disk_kernel(6.3)
    assert float(kernel.max()) == pytest.approx(1 / (math.pi * 6.3**2), rel=1e-3)
    assert covariance(kernel)[0, 0] == pytest.approx(6.3**2 / 4 + 1 / 12, rel=0.01)


@pytest.mark.parametrize("build", [fej.gaussian_kernel, fej.disk_kernel, fej.motion_kernel])
@pytest.mark.parametrize("size", [0, -1, math.nan, math.inf])
def test_a_size_must_be_positive(build, size):
    with pytest.raises(ValueError, match="positive number of pixels"):
        build(size)


@pytest.mark.parametrize("make", [fej.gaussian_kernel, fej.motion_kernel, fej.disk_kernel])
def test_a_kernel_that_would_fill_the_memory_is_refused(make):
    with pytest.raises(ValueError, match="1000000"):
        make(1e6)


def test_the_sigmas_of_the_axes_may_be_a_tensor_or_an_array():
    sigmas = torch.tensor([1.0, 2.0])
    for each in (sigmas, sigmas.numpy()):
        assert torch.equal(fej.gaussian_kernel(each), fej.gaussian_kernel((1.0, 2.0)))
