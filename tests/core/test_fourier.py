import pytest
import torch
from torch.testing import assert_close

from torchfej.core.fourier import aliased, last, repeated


@pytest.mark.parametrize(
    ("sides", "stride"), [((12,), 2), ((9,), 3), ((6, 10), 2), ((9, 15), 3), ((8, 4, 12), 4)]
)
def test_aliasing_is_sampling_and_repeating_is_filling_with_zeros(sides, stride):
    x = torch.randn(2, *sides, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    axes, grid = last(len(sides)), (..., *[slice(None, None, stride)] * len(sides))
    sparse = torch.zeros_like(x)
    sparse[grid] = x[grid]

    coarse = aliased(torch.view_as_real(torch.fft.rfftn(x, dim=axes)), sides, stride)
    assert_close(coarse, torch.view_as_real(torch.fft.fftn(x[grid], dim=axes)))
    expected = torch.view_as_real(torch.fft.rfftn(sparse, dim=axes))
    assert_close(repeated(coarse, sides, stride), expected)
