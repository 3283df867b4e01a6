"""What every operator must do. A new operator is one line in CASES."""

from functools import partial

import numpy as np
import pytest
import torch

import torchfej as fej
from tests.support.tensors import close, convolve, copies, dense, randn
from torchfej.operators.base import as_operator

BOUNDARIES = ("periodic", "zero", "reflect", "valid")
KERNELS = {  # the kernel's shape, the blurred dimensions, the batch's shape
    "signal": ((3,), 1, (2, 7)),
    "even signal": ((4,), 1, (2, 11)),
    "single tap": ((1, 1), 2, (2, 1, 3, 4)),
    "image": ((3, 3), 2, (2, 1, 5, 6)),
    "even and oblong": ((2, 5), 2, (2, 1, 6, 7)),
    "as large as the image": ((4, 3), 2, (2, 1, 4, 3)),
    "per channel": ((2, 3, 2), 2, (2, 2, 4, 5)),
    "per image": ((2, 1, 2, 3), 2, (2, 2, 4, 5)),
    "per image and channel": ((2, 2, 3, 3), 2, (2, 2, 4, 4)),
    "stack": ((2, 3, 2), 3, (2, 3, 4, 3)),
}
WEIGHTS, KERNEL = randn(4, 6), randn(3, 2)


def blur_case(boundary, kernel_shape, dims, shape):
    kernel = randn(*kernel_shape)
    reference = partial(convolve, kernel=kernel, boundary=boundary, dims=dims)
    return partial(fej.Blur, kernel, boundary, dims=dims), reference, shape


GRIDS = {  # the kernels' shape, and the batch's
    "image": ((2, 3, 3, 2), (2, 1, 5, 7)),
    "for each channel": ((2, 3, 1, 2, 3), (2, 2, 4, 5)),
    "in patches": ((1, 6, 1, 4), (2, 1, 1, 75)),
    "stack": ((3, 1, 2, 2, 2, 2), (2, 1, 4, 3, 3)),
}


def varying_case(boundary, grid, shape):
    kernels, dims = randn(*grid), len(grid) // 2
    counts = grid[-2 * dims : -dims]

    def reference(x):
        total = 0
        for node in np.ndindex(counts):
            tent = np.ones(())
            for place, count, side in zip(node, counts, shape[-dims:], strict=True):
                tent = tent[..., None] * (1 - abs(np.linspace(0, count - 1, side) - place)).clip(0)
            kernel = kernels[..., *node, *[slice(None)] * dims]
            total = total + convolve(x * tent, kernel, boundary, dims)
        return total

    return partial(fej.VaryingBlur, kernels, boundary), reference, shape


def block_means(x):
    return (x[..., ::2, ::2] + x[..., 1::2, ::2] + x[..., ::2, 1::2] + x[..., 1::2, 1::2]) / 4


def slopes(x, dims=2, end=-1):
    axes = range(-dims, 0)
    return np.stack([np.diff(x, axis=a, append=x.take([end], a)) for a in axes], 1)


IMAGES = (2, 1, 4, 6)
CASES = {
    f"{boundary} blur, {name}": blur_case(boundary, *shapes)
    for boundary in BOUNDARIES
    for name, shapes in KERNELS.items()
}
CASES |= {
    f"{boundary} varying blur, {name}": varying_case(boundary, *shapes)
    for boundary in ("periodic", "zero", "valid")
    for name, shapes in GRIDS.items()
} | {
    "dense matrix": (lambda: as_operator(WEIGHTS), lambda x: x @ WEIGHTS.numpy().T, (2, 6)),
    "sparse matrix": (
        lambda: as_operator(WEIGHTS.relu().to_sparse()),
        lambda x: x @ WEIGHTS.relu().numpy().T,
        (2, 6),
    ),
    "mask": (lambda: fej.Mask(WEIGHTS > 0), lambda x: x * (WEIGHTS > 0).numpy(), IMAGES),
    "weights": (lambda: fej.Mask(WEIGHTS), lambda x: x * WEIGHTS.numpy(), IMAGES),
    "downsample": (lambda: fej.Downsample(2), block_means, IMAGES),
    "downsample signal": (
        lambda: fej.Downsample(3, dims=1),
        lambda x: x.reshape(2, 2, 3).mean(2),
        (2, 6),
    ),
    "differences": (fej.Differences, slopes, IMAGES),
    "periodic differences": (
        lambda: fej.Differences(periodic=True),
        partial(slopes, end=0),
        IMAGES,
    ),
    "signal differences": (lambda: fej.Differences(dims=1), partial(slopes, dims=1), (2, 5)),
    "stack differences": (lambda: fej.Differences(dims=3), partial(slopes, dims=3), (2, 2, 3, 4)),
    "composition": (
        lambda: fej.Downsample(2) @ fej.Blur(KERNEL, "reflect"),
        lambda x: block_means(convolve(x, KERNEL, "reflect")),
        IMAGES,
    ),
    "sum and multiples": (
        lambda: 3 * fej.Blur(KERNEL, "zero") - fej.Mask(WEIGHTS) / 2,
        lambda x: 3 * convolve(x, KERNEL, "zero") - x * WEIGHTS.numpy() / 2,
        IMAGES,
    ),
    "function": (
        lambda: fej.FunctionOperator(
            partial(torch.transpose, dim0=2, dim1=3), partial(torch.transpose, dim0=3, dim1=2)
        ),
        lambda x: x.swapaxes(2, 3),
        IMAGES,
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    build, reference, shape = CASES[request.param]
    return build(), reference, randn(*shape, seed=1)


def test_forward_and_adjoint_are_a_dense_matrix_and_its_transpose(case):
    operator, reference, x = case
    matrix, y = dense(reference, x.shape), randn(*reference(x.numpy()).shape, seed=2)
    close(operator(x), (matrix @ x.flatten()).view(y.shape))
    close(operator.adjoint(y), (matrix.T @ y.flatten()).view(x.shape))


def test_autograd_agrees_with_the_adjoint(case):
    operator, _, x = case
    output = operator(x.requires_grad_())
    y = randn(*output.shape, seed=2)
    close(torch.autograd.grad(output, x, y)[0], operator.adjoint(y))


def test_a_complex_image_is_mapped_part_by_part(case):
    operator, reference, x = case
    imaginary = randn(*x.shape, seed=3)
    expected = reference(x.numpy()) + 1j * reference(imaginary.numpy())
    torch.testing.assert_close(operator(torch.complex(x, imaginary)), torch.from_numpy(expected))


def test_every_floating_type_is_kept(case):
    operator, _, x = case
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        for apply, given in ((operator, x), (operator.adjoint, operator(x))):
            with torch.autocast("cpu"):
                output = apply(given.to(dtype))
            assert output.dtype == dtype
            exact = apply(given)  # an FFT's rounding is in proportion to the largest value
            close(output.double(), exact, 30 * torch.finfo(dtype).eps * float(exact.abs().max()))


def test_any_layout_works_and_inputs_are_left_alone(case):
    operator, _, x = case
    for apply, given in ((operator, x), (operator.adjoint, operator(x))):
        strided = given.mT.contiguous().mT.clone()
        close(apply(strided), apply(given))
        assert torch.equal(strided, given)


def test_copies_act_alike(case):
    operator, _, x = case
    for twin in copies(operator):
        assert torch.equal(twin(x), operator(x))


@pytest.mark.parametrize("name", [name for name in CASES if "," not in name or ", image" in name])
def test_to_moves_all_its_data(name):
    build, _, shape = CASES[name]
    operator, x = build(), torch.zeros(shape)
    moved = operator.to("meta").adjoint(operator(x.to("meta")))
    assert moved.is_meta and moved.shape == x.shape


@pytest.mark.parametrize("name", [name for name in CASES if "per image" not in name])
def test_an_empty_batch(name):
    build, reference, shape = CASES[name]
    output = build()(torch.zeros(0, *shape[1:]))
    assert output.shape == (0, *reference(np.zeros(shape)).shape[1:])
    assert build().adjoint(output).shape == (0, *shape[1:])
