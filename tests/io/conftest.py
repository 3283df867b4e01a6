import numpy as np
import pytest

from torchfej.io.reading import read_picture
from torchfej.io.writing import write_picture


@pytest.fixture
def noise():
    """Make seeded arrays that use the whole range of their type."""
    generator = np.random.default_rng(0)

    def make(*shape, dtype=np.uint8):
        if np.dtype(dtype).kind == "f":
            return (generator.normal(size=shape) * 300).astype(np.float32).astype(dtype)
        if np.dtype(dtype).kind == "b":
            return generator.random(shape) < 0.5
        limits = np.iinfo(dtype)
        return generator.integers(limits.min, limits.max, shape, dtype, endpoint=True)

    return make


@pytest.fixture
def rewritten(tmp_path):
    """Read a file, write it under another name, and give that name."""

    def rewrite(path, suffix=None):
        copy = tmp_path / f"copy{suffix or path.suffix}"
        write_picture(copy, read_picture(path))
        return copy

    return rewrite
