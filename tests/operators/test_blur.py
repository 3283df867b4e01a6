import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchfej as fej
from tests.support.tensors import close, convolve, randn
from torchfej.core.fourier import fast_size

sides = st.tuples(st.integers(1, 6), st.integers(1, 6))


@given(sides, sides, st.sampled_from(["periodic", "zero", "reflect", "valid"]))
def test_any_size_matches_scipy_and_has_an_exact_adjoint(taps, extra, boundary):
    kernel, x = randn(*taps), randn(2, taps[0] + extra[0], taps[1] + 3 * extra[1], seed=1)
    blur = fej.Blur(kernel, boundary)
    y = randn(*blur(x).shape, seed=2)
    close(blur(x), convolve(x, kernel, boundary))
    close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@pytest.mark.parametrize("boundary", ["periodic", "zero", "reflect"])
def test_a_bright_pixel_reproduces_the_kernel_around_its_centre(boundary):
    kernel, x, expected = randn(4, 3), torch.zeros(11, 11).double(), torch.zeros(11, 11).double()
    x[5, 5], expected[3:7, 4:7] = 1, kernel
    close(fej.Blur(kernel, boundary)(x), expected)


def test_a_periodic_kernel_may_wrap_around_the_signal():
    kernel, x = randn(9), randn(1, 4, seed=1)
    close(fej.Blur(kernel)(x), sum(kernel[i] * x.roll(i - 4, 1) for i in range(9)))


def test_a_kernel_can_be_learned():
    blur = fej.Blur(torch.nn.Parameter(randn(3, 3)), "reflect")
    assert [name for name, _ in blur.named_parameters()] == ["kernel"]
    x = randn(1, 4, 5)
    assert torch.autograd.gradcheck(lambda k: fej.Blur(k, "reflect")(x), blur.kernel)


def test_loading_a_state_does_not_write_into_the_callers_kernel():
    kernel = torch.ones(3)
    fej.Blur(kernel).load_state_dict({"kernel": torch.zeros(3)})
    assert kernel.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fej.Blur(torch.tensor([torch.nan])), "NaN"),
        (lambda: fej.Blur(torch.ones(0)), "non-empty"),
        (lambda: fej.Blur([1.0]), "must be a tensor"),
        (lambda: fej.Blur(torch.ones(3), "mirror"), "'reflect'"),
        (lambda: fej.Blur(torch.ones(3), dims=2), "cannot blur 2"),
        (lambda: fej.Blur(torch.ones(5), "valid")(torch.ones(1, 4)), "larger than"),
        (lambda: fej.Blur(torch.ones(5), "reflect")(torch.ones(1, 4)), "larger than"),
        (lambda: fej.Blur(torch.ones(3, 1, 2, 2))(torch.ones(2, 1, 4, 4)), "one for each image"),
        (lambda: fej.Blur(torch.ones(3))(torch.ones(1, 4, dtype=torch.uint8)), "floating-point"),
        (lambda: fej.Blur(torch.ones(3))(torch.ones(1, 4, device="meta")), "one device"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@given(st.integers(1, 5000), st.integers(1, 4))
def test_fast_size_is_the_next_seven_smooth_multiple(size, multiple):
    smooth = (
        2**a * 3**b * 5**c * 7**d
        for a in range(14)
        for b in range(8)
        for c in range(6)
        for d in range(5)
    )
    assert fast_size(size, multiple) == min(n for n in smooth if n >= size and n % multiple == 0)
