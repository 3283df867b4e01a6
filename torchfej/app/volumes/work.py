"""One block from store to store, and the record that it is done. A worker needs nothing else."""

import json
import time
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch

from torchfej.app.files.pieces import Restored
from torchfej.core.windows import Window
from torchfej.engine.result import Status
from torchfej.estimates.reading import Estimates
from torchfej.imaging.blocks import Blocks
from torchfej.imaging.findings import Finding, Remark
from torchfej.imaging.result import DeblurResult
from torchfej.io.destination import atomic_path
from torchfej.io.errors import cause_of
from torchfej.io.microscopy.volume import Pixels
from torchfej.io.samples import full_scale, representable

_FINDINGS = {kind.__name__: kind for kind in get_args(Finding)}

Place = tuple[int | None, ...]
"""For each of the five axes an index, or None if the blur acts along it."""


def slices_of(place: Place, spatial: tuple[slice, ...]) -> tuple[slice, ...]:
    parts = iter(spatial)
    return tuple(next(parts) if at is None else slice(at, at + 1) for at in place)


def read_scaled(source: Pixels, place: Place, spatial: tuple[slice, ...]) -> torch.Tensor:
    """With only the spatial axes, and with the type's largest value as 1."""
    try:
        values = source.read(*slices_of(place, spatial))
    except Exception as error:  # codecs raise anything
        cause = cause_of(error)
        raise ValueError(f"is truncated or damaged ({cause}). Copy or export it again.") from error
    values = values[tuple(slice(None) if at is None else 0 for at in place)]
    return torch.from_numpy(values.astype(np.float32, order="C")) / full_scale(source.dtype)


@dataclass(frozen=True)
class Target:
    """The array of results, whose first voxel is the source's ``corner``."""

    array: Any
    corner: tuple[int, ...]
    source_type: np.dtype

    def write(self, parts: tuple[slice, ...], scaled: torch.Tensor) -> None:
        dtype, pairs = np.dtype(self.array.dtype), zip(parts, self.corner, strict=True)
        own = tuple(slice(part.start - first, part.stop - first) for part, first in pairs)
        values = scaled.numpy().reshape([part.stop - part.start for part in own])
        if dtype.kind == "f":  # counts stay counts
            self.array[own] = (values * full_scale(self.source_type)).astype(dtype)
        else:
            self.array[own] = representable(np.nan_to_num(values), dtype, None).astype(dtype)


@dataclass(frozen=True)
class Work:
    """A block. Without ``blocks`` it is copied."""

    source: Pixels
    target: Target
    place: Place
    window: Window
    record: Path
    blocks: Blocks | None = None
    estimates: Estimates | None = None

    def run(self, device: torch.device | str) -> None:
        started, kept = time.perf_counter(), slices_of(self.place, self.window.keep[2:])
        if self.blocks is None or self.estimates is None:
            self.target.write(kept, read_scaled(self.source, self.place, self.window.keep[2:]))
            summary = None
        else:
            pixels = read_scaled(self.source, self.place, self.window.read[2:])
            result = self.blocks.restored(pixels, self.window, self.estimates, device)
            self.target.write(kept, result.x)
            summary = summary_of(result, 0, time.perf_counter() - started)
        with atomic_path(self.record) as temporary:
            temporary.write_text(json.dumps(summary))

    def answer(self) -> Restored | None:
        """Once it is done. A block that was copied has none."""
        summary = json.loads(self.record.read_bytes())
        return summary and as_answer(summary)


def summary_of(result: DeblurResult, row: int, seconds: float) -> list[Any]:
    assert result.misfit is not None
    findings = [
        (type(each).__name__, [each.value] if isinstance(each, Remark) else astuple(each))
        for each in result.findings[row]
    ]
    figures = float(result.noise[row]), float(result.misfit[row]), seconds
    return [result.status[row].value, *figures, findings]


def as_answer(summary: list[Any]) -> Restored:
    status, noise, misfit, seconds, findings = summary
    found, nothing = tuple(_FINDINGS[kind](*values) for kind, values in findings), torch.empty(0)
    return Restored(nothing, Status(status), noise, misfit, seconds, nothing, found)
