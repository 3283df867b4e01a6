import pytest
import torch
from torch.testing import assert_close

from tests.support.tensors import randn
from torchfej.priors.slopes import divergence_of, slopes_of


@pytest.mark.parametrize("is_tracked", [False, True])
@pytest.mark.parametrize("sides", [(5,), (1, 4), (3, 2, 4)])
def test_the_divergence_is_minus_the_adjoint_of_the_periodic_slopes(sides, is_tracked):
    x, field = randn(2, 3, *sides), randn(len(sides), 2, 3, *sides, seed=1)
    slopes = slopes_of(x.requires_grad_(is_tracked), len(sides))
    assert_close(slopes[-1], torch.diff(x, append=x[..., :1]))
    assert_close((slopes * field).sum(), -(x * divergence_of(field)).sum())
