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
# Inches to the left, below, to the right and above. A layout engine would double the time.
_AROUND_CHART, _AROUND_SIGNAL = (0.9, 0.55, 0.2, 0.35), (0.7, 0.3, 0.2, 0.3)
_AROUND_IMAGE = 0.04, 0.04, 0.04, 0.3


@dataclass(frozen=True)
class Chart:
    """Curves that share their axes.

    Attributes:
        curves: By label, the horizontal and the vertical values, and perhaps the two edges of a
            band around them. NaN leaves a gap.
        log_y: Whether the vertical axis is logarithmic, should the curves span two decades.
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
        figure = _grid(len(panels), 1, (8.1, 1.4), _AROUND_SIGNAL)
    else:
        aspect = min(max(first.shape[-2] / first.shape[-1], 0.25), 2)
        figure = _grid(1, len(panels), (_PANEL_INCHES, _PANEL_INCHES * aspect), _AROUND_IMAGE)
    for axes, (title, values) in zip(figure.axes, panels.items(), strict=True):
        _set_title(axes, title)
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
    figure = _grid(len(rows), len(rows[0]), (4.2, 2.9), _AROUND_CHART)
    charts = [(chart, chart is row[-1]) for row in rows for chart in row]
    for axes, (chart, is_last) in zip(figure.axes, charts, strict=True):
        _draw_chart(axes, chart, with_legend=is_last)
    for path in paths:
        _save(figure, path)


def _grid(rows: int, columns: int, inches: Sequence[float], around: Sequence[float]) -> Figure:
    (width, height), (left, below, right, above) = inches, around
    across, down = columns * (left + width + right), rows * (below + height + above)
    figure = Figure((across, down))
    edges = left / across, below / down, 1 - right / across, 1 - above / down
    figure.subplots_adjust(*edges, (left + right) / width, (below + above) / height)
    figure.subplots(rows, columns)
    return figure


def _set_title(axes: Axes, title: str) -> None:
    axes.set_title(plain(title), y=1, parse_math=False)  # without y, all labels are measured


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
    _set_title(axes, chart.title)
    axes.set_xlabel(plain(chart.x_label), parse_math=False)
    axes.set_ylabel(plain(chart.y_label), parse_math=False)
    axes.grid(alpha=0.3)
    axes.locator_params(axis="x", nbins=6)
    low, high = axes.dataLim.intervaly  # inf and -inf if nothing is drawn
    if chart.log_y and high > 100 * axes.dataLim.minposy:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")  # powers and minor ticks are slow to draw
        axes.minorticks_off()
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
