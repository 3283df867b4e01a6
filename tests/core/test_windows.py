import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfej.core.windows import windows


@given(st.integers(1, 3000), st.integers(1, 600), st.integers(1, 90))
def test_windows_cover_an_axis_once_with_context_on_their_grid(size, side, overlap):
    spans = [(w.read[2], w.keep[2]) for w in windows((1, 1, size), [side], [overlap], grid=8)]
    assert [i for _, keep in spans for i in range(size)[keep]] == list(range(size))
    for read, keep in spans:
        assert read.start % 8 == 0
        assert read.start <= max(0, keep.start - overlap)
        assert read.stop >= min(size, keep.stop + overlap)


@settings(max_examples=30)
@given(st.lists(st.integers(1, 70), min_size=2, max_size=3), st.integers(4, 28), st.integers(8, 99))
def test_windows_are_blended_without_a_step_and_add_up_to_the_batch(sizes, overlap, side):
    sizes = sizes if len(sizes) == 3 else [4 * each for each in sizes]
    batch = torch.rand(3, 1, *sizes, generator=torch.Generator().manual_seed(0))
    blended, pasted, patchwork = torch.zeros(3, *batch.shape)
    parts = windows(batch.shape, [side] * len(sizes), [overlap] * len(sizes), 8, most_values=5000)
    for number, window in enumerate(parts):
        window.blend(blended, window.cut(batch))
        window.put(pasted, window.cut(batch))
        window.blend(patchwork, torch.full_like(window.cut(batch), number % 2))
    torch.testing.assert_close(blended, batch)
    assert torch.equal(pasted, batch)
    steps = (patchwork.diff(dim=axis) for axis in range(2, batch.ndim) if batch.shape[axis] > 1)
    assert all(step.abs().max() < 0.13 for step in steps)
