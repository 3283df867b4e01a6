import pytest
import torch

import torchfej as fej

BYTES = torch.ones(1, 2, 2, dtype=torch.uint8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fej.Downsample(0), "positive whole number"),
        (lambda: fej.Downsample(1.5), "positive whole number"),
        (lambda: fej.Downsample(2, dims=0), "at least 1"),
        (lambda: fej.Downsample(2)(torch.ones(1, 4, 5)), "Crop the image"),
        (lambda: fej.Mask(torch.ones(3))(torch.ones(1, 4)), "does not fit"),
        (lambda: fej.Mask(torch.ones(3) * 1j), "complex"),
        (lambda: fej.Differences()(torch.ones(3, 4)), "batch dimension"),
        (lambda: fej.Mask(torch.tensor([0.5, 0.5]))(BYTES), "floating-point"),
        (lambda: fej.Differences()(BYTES), "floating-point"),
        (lambda: fej.Downsample(2)(BYTES), "floating-point"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
