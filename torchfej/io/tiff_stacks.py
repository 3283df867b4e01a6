"""Which pages of a microscope's TIFF make up one volume."""

import math

import numpy as np
import tifffile


def stacks_of(tiff: tifffile.TiffFile, page_count: int) -> tuple[tuple[int, ...], ...]:
    """Give the page numbers of each volume, or nothing unless the file describes several."""
    if page_count == 1 or not (tiff.is_imagej or tiff.is_ome or tiff.is_shaped):
        return ()
    try:
        all_series = tiff.series
    except Exception:  # the pixels are sound, whatever is wrong with their description
        return ()
    stacks: list[tuple[int, ...]] = []
    for series in all_series:
        numbers = _page_numbers(series) + sum(map(len, stacks))
        stacks += map(tuple, numbers.tolist())
    # Pages that were saved one at a time come as one series each, and are still one stack.
    several = 1 < len(stacks) < page_count
    return tuple(stacks) if several and sum(map(len, stacks)) == page_count else ()


def _page_numbers(series: tifffile.TiffPageSeries) -> np.ndarray:
    """Number the pages of a series, as `(volumes, depth)`."""
    axes = _page_axes(series)
    lengths = series.shape[: len(axes)] or (1,)
    numbers = np.arange(math.prod(lengths)).reshape(lengths)
    depth = axes.find("Z")  # -1, the last axis, if none is named so
    return np.moveaxis(numbers, depth, -1).reshape(-1, lengths[depth])


def _page_axes(series: tifffile.TiffPageSeries) -> str:
    """Name the leading axes, which run over pages and not within one."""
    pages = series.size // series.keyframe.size
    counts = range(series.ndim)
    return series.axes[: next((n for n in counts if math.prod(series.shape[:n]) == pages), 0)]
