from unittest import mock

import pytest

import torchfej as fej
from tests.support.tensors import close, convolve, randn
from torchfej.operators import transfers
from torchfej.operators.transfers import reusing_transfers


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_a_run_transforms_a_kernel_once_and_keeps_nothing(boundary):
    blur, truth = fej.Blur(fej.gaussian_kernel(1.0), boundary), randn(1, 16, 16)
    sets = [fej.ResidualBall(blur, blur(truth), radius) for radius in (0.1, 0.2)]
    with mock.patch.object(
        transfers, "transfer_function", wraps=transfers.transfer_function
    ) as spy:
        for runs in (1, 2):
            assert fej.solve(sets, 0 * truth).iterations > 0
            assert spy.call_count == runs


def test_a_kept_transfer_follows_the_size_the_precision_and_the_kernel():
    blur = fej.Blur(randn(3, 3))
    with reusing_transfers():
        for x in (randn(6, 6).float(), randn(6, 6), randn(6, 7), randn(6, 7)):
            for _ in range(2):
                close(blur(x).double(), convolve(x.double(), blur.kernel), 1e-5)
                assert blur(x).dtype == x.dtype
            blur.kernel.neg_()
