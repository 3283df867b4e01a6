"""Seeded data and dense matrices, built without the package."""

import copy
import itertools
import pickle

import numpy as np
import torch
from scipy import ndimage, signal


def randn(*shape, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(dtype)


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def lengths(batch):
    return batch.flatten(1).norm(dim=1)


def dense(function, shape):
    """The matrix of a linear function on arrays of this shape."""
    basis = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return torch.from_numpy(np.stack([np.asarray(function(e)).ravel() for e in basis], 1))


def convolve(x, kernel, boundary="periodic", dims=None):
    """Blur by scipy, one image and channel at a time."""
    x, kernel = np.asarray(x), np.asarray(kernel)
    dims = dims or kernel.ndim
    leading = x.shape[:-dims]
    kernels = np.broadcast_to(kernel, leading + kernel.shape[-dims:])
    modes = {"periodic": "wrap", "zero": "constant", "reflect": "mirror"}
    planes = [
        signal.convolve(x[at], kernels[at], "valid", "direct")
        if boundary == "valid"
        else ndimage.convolve(x[at], kernels[at], mode=modes[boundary])
        for at in itertools.product(*map(range, leading))
    ]
    return np.stack(planes).reshape(leading + planes[0].shape)


def blur_matrix(kernel, shape, boundary="periodic"):
    return dense(lambda x: convolve(x, kernel, boundary), shape)


def copies(module):
    """The module as it comes back from deepcopy, from pickle, and from a state dict."""
    reloaded = copy.deepcopy(module)
    for buffer in reloaded.buffers():
        buffer.zero_()
    reloaded.load_state_dict(module.state_dict())
    return copy.deepcopy(module), pickle.loads(pickle.dumps(module)), reloaded
