import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfej as fej
from tests.support.tensors import close, dense, randn


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(0, 99))
def test_any_mask_of_frequencies_projects_as_least_squares_does(sides, seed):
    truth, x = randn(2, *sides, seed=seed).split(1)
    mask = randn(*sides, seed=seed + 1) > 0.3
    mask.view(-1)[-1] = True
    rows = dense(lambda e: torch.fft.fftn(torch.from_numpy(e))[mask], sides)
    rows = torch.cat([rows.real, rows.imag])
    expected = x.flatten() + torch.linalg.pinv(rows, 1e-9) @ rows @ (truth - x).flatten()
    spectrum = torch.fft.fftn(truth[0]).where(mask, torch.nan)
    close(fej.KnownFrequencies(spectrum, mask, dims=len(sides))(x).flatten(), expected)


def test_each_image_and_channel_may_know_other_frequencies():
    truth, x, mask = randn(2, 3, 4, 5), randn(2, 3, 4, 5, seed=1), randn(2, 1, 4, 5, seed=2) > 1
    spectrum = torch.fft.fft2(truth)
    alone = [fej.KnownFrequencies(spectrum[i], mask[i, 0])(x[i, None]) for i in range(2)]
    close(fej.KnownFrequencies(spectrum, mask)(x), torch.cat(alone))


def test_unknown_pixels_may_be_nan_and_data_may_be_numpy():
    values = torch.tensor([1.0, torch.nan])
    known = fej.KnownPixels(values.numpy(), values.isfinite().numpy())
    close(fej.solve([known], torch.tensor([[5.0, 7.0]])).x, [[1, 7]])


def test_a_half_spectrum_is_refused_by_name():
    x = torch.ones(1, 4, 4)
    known = fej.KnownFrequencies(torch.fft.rfft2(x), torch.ones(4, 3))
    with pytest.raises(ValueError, match="not rfft2"):
        known(x)
