"""Figures: images or signals side by side, and curves. Every title and label stays plain text."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchfej.io.destination import atomic_file
from torchfej.io.text import plain

LOWEST_DB = -100.0
"""Where an error's axis ends. A run that reaches its limit falls through it."""
_DPI = 100
_PANEL_INCHES = 3.4


@dataclass(frozen=True)
class Chart:
    """Curves that share their axes.

    Attributes:
        curves: By label, the horizontal and the vertical values, and perhaps the two edges of a
            band around them. NaN leaves a gap.
        log_y: Whether the vertical axis is logarithmic.
        y_floor: The lowest value to show, should the curves go below it.
    """

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, Sequence[Sequence[float]]]
    log_y: bool = False
    y_floor: float | None = None


def save_comparison(
    path: Path, panels: Mapping[str, Tensor], value_range: tuple[float, float]
) -> None:
    """Write a PNG of images side by side, or of signals one above the other.

    Args:
        path: The file to write.
        panels: By title, images `(H, W)` or `(C, H, W)`, or signals `(N,)`.
        value_range: The values shown as black and as white, or the span of a signal's axis.
    """
    first, (low, high) = next(iter(panels.values())), value_range
    if first.ndim == 1:
        figure = Figure((9, 2 * len(panels)), layout="constrained")
        grid = figure.subplots(len(panels), squeeze=False)
    else:
        aspect = min(max(first.shape[-2] / first.shape[-1], 0.25), 2)
        size = (_PANEL_INCHES * len(panels), _PANEL_INCHES * aspect + 0.3)
        figure = Figure(size, layout="constrained")
        grid = figure.subplots(1, len(panels), squeeze=False)
    for axes, (title, values) in zip(grid.flat, panels.items(), strict=True):
        axes.set_title(plain(title), parse_math=False)
        values = values.detach().cpu().float()
        if values.ndim == 1:
            axes.plot(values.numpy(), linewidth=1)
            axes.update_datalim([(0, low), (0, high)])
            axes.margins(x=0)
        else:
            _draw_image(axes, (values - low) / (high - low or 1))
    _save(figure, path)


def save_charts(paths: Sequence[Path], rows: Sequence[Sequence[Chart]]) -> None:
    """Write a grid of charts, as each path's suffix says. A row's last chart has the legend."""
    figure = Figure((5 * len(rows[0]), 3.6 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for row_axes, charts in zip(grid, rows, strict=True):
        for axes, chart in zip(row_axes, charts, strict=True):
            _draw_chart(axes, chart, with_legend=chart is charts[-1])
    for path in paths:
        _save(figure, path)


def _draw_image(axes: Axes, image: Tensor) -> None:
    image = image.nan_to_num(0).clamp(0, 1).reshape(-1, *image.shape[-2:])
    pixels = image.movedim(0, -1) if len(image) == 3 else image.mean(0)
    axes.imshow(pixels.numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set_axis_off()


def _draw_chart(axes: Axes, chart: Chart, with_legend: bool) -> None:
    lines = []
    for x, y, *band in chart.curves.values():
        lines += axes.plot(x, y, linewidth=1.3)
        if band and len(x):
            axes.fill_between(x, band[0], band[1], color=lines[-1].get_color(), alpha=0.2, lw=0)
    axes.set_title(plain(chart.title), parse_math=False)
    axes.set_xlabel(plain(chart.x_label), parse_math=False)
    axes.set_ylabel(plain(chart.y_label), parse_math=False)
    axes.grid(alpha=0.3)
    axes.locator_params(axis="x", nbins=6)
    if chart.log_y and any(value > 0 for each in chart.curves.values() for value in each[1]):
        axes.set_yscale("log")
    low, high = axes.dataLim.intervaly  # inf and -inf if nothing is drawn
    if chart.y_floor is not None and low < chart.y_floor < high:
        axes.set_ylim(chart.y_floor, high + 0.04 * (high - chart.y_floor))
    if with_legend and len(lines) > 1:
        legend = axes.legend(lines, map(plain, chart.curves), fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)


def _save(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        figure.savefig(file, format=path.suffix[1:], dpi=_DPI)
