"""One image of a file: its blocks, in a hidden store that a later run can go on with."""

import itertools
import math
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.kernel import Blur, Kernel
from torchfej.app.files.pieces import Restored
from torchfej.app.volumes.cluster import run_all
from torchfej.app.volumes.optics import kernel_of
from torchfej.app.volumes.work import Place, Target, Work, as_answer, read_scaled, summary_of
from torchfej.imaging.arguments import region_of
from torchfej.imaging.blocks import Blocks
from torchfej.imaging.deblur import deblur
from torchfej.io.depth import SAMPLE_TYPES
from torchfej.io.errors import decoding
from torchfej.io.microscopy import ome_zarr
from torchfej.io.microscopy.tiff import SLAB, write_ome_tiff
from torchfej.io.microscopy.volume import AXES, Pixels, Volume
from torchfej.io.samples import full_scale
from torchfej.operators.varying import VaryingBlur

_COPY_CHUNKS = 1, 1, 1, 512, 512


@dataclass
class Restoration:
    """``folder`` holds all that is unfinished."""

    path: Path
    volume: Volume
    job: DeblurJob
    blur: Blur
    folder: Path
    device: torch.device

    def __post_init__(self) -> None:
        self.notes: list[str] = []
        self.kernel: torch.Tensor | None = None
        shape = self.volume.pixels.shape
        lateral = region_of(self.job.region, shape[3:])
        self.region = (*(slice(0, side) for side in shape[:3]), *lateral)
        self.version = self.volume.zarr_version or "0.4"

    def run(self, progress: Callable[[float], None]) -> list[Restored]:
        """Restore what an earlier run has not, and give the answers for all blocks."""
        if not self.job.names_a_blur or self.job.refine:
            return list(self._with_estimated_blur())
        source = self._readable_in_blocks()
        kernels = [kernel_of(self.volume, c, self.blur) for c in range(source.shape[1])]
        self.notes += [note for each in kernels for note in each.notes]
        used = [each.kernel for each in kernels if each.kernel is not None]
        # The channels share their chunks, so the widest kernel lays out the blocks of all.
        widest = max(used, key=lambda kernel: math.prod(kernel.sides))
        layout, places = self._blocks(widest), self._places(widest)
        self.kernel, steps = widest.weights, iter(layout.steps)
        chunks = [next(steps) if at is None else 1 for at in places[0]]
        self.target = self._target([*chunks[:2], min(chunks[2], SLAB), *chunks[3:]])
        spatial = [part for part, at in zip(self.region, places[0], strict=True) if at is None]
        windows, works = layout.windows(spatial), list[Work]()
        for channel, (kernel, _) in enumerate(kernels):
            own = [place for place in places if place[1] == channel]
            blocks = estimates = None
            if kernel is not None:
                blocks = self._blocks(kernel)
                sample = [read_scaled(source, own[len(own) // 2], part) for part in blocks.sample()]
                blocks = replace(blocks, value_range=self._range(sample))
                estimates = blocks.estimates(sample)
            for place, window in itertools.product(own, windows):
                record = self.folder / "done" / f"{len(works)}.json"
                works.append(Work(source, self.target, place, window, record, blocks, estimates))
        (self.folder / "done").mkdir(exist_ok=True)
        pending = [work for work in works if not work.record.exists()]
        if len(pending) < len(works):
            self.notes.append(f"resumed after {len(works) - len(pending)} of {len(works)} blocks")
        elif len(windows) > 1:
            self.notes.append(f"restored in {len(works)} blocks, each certified by itself")
        for done, _ in enumerate(run_all(pending, self.device, self.job.scheduler), 1):
            progress(done / len(pending))
        return [answer for work in works if (answer := work.answer()) is not None]

    @property
    def result(self) -> Volume:
        return replace(self.volume, pixels=Pixels(self.target.array, AXES))

    def deliver(self, output: Path) -> None:
        """Only now does anything appear under the result's name."""
        if output.suffix.lower() == ".zarr":
            ome_zarr.finish(self.folder / "result", self.result, self.version, self.target.corner)
            if output.exists():
                output.rename(self.folder / f"replaced-{time.time_ns()}")
            (self.folder / "result").rename(output)
        else:
            write_ome_tiff(output, self.result)
        shutil.rmtree(self.folder)

    def _target(self, chunks: list[int]) -> Target:
        source_type, shape = self.volume.pixels.dtype, [p.stop - p.start for p in self.region]
        dtype = np.dtype(SAMPLE_TYPES.get(self.job.depth, source_type))
        array = ome_zarr.open_level(self.folder / "result", 0, shape, chunks, dtype, self.version)
        return Target(array, tuple(part.start for part in self.region), source_type)

    def _readable_in_blocks(self) -> Pixels:
        """Other formats store whole planes, so they are first copied into chunks."""
        pixels, mark = self.volume.pixels, self.folder / "copied"
        if self.volume.zarr_version or (self.job.region and not self.job.scheduler):
            return pixels
        copy = ome_zarr.open_level(
            self.folder / "source", 0, pixels.shape, _COPY_CHUNKS, pixels.dtype, "0.5"
        )
        for place in () if mark.exists() else np.ndindex(pixels.shape[:3]):
            plane = (*(slice(at, at + 1) for at in place), slice(None), slice(None))
            with decoding(self.path, "microscopy"):
                values = pixels.read(*plane)
            copy[plane] = values
        mark.touch()
        return Pixels(copy, AXES)

    @property
    def _is_a_section(self) -> bool:
        """Whether it is a scan along x and z alone."""
        return self.volume.pixels.shape[3] == 1 < self.volume.pixels.shape[2]

    def _places(self, kernel: Kernel) -> list[Place]:
        times, channels, depth = map(range, self.volume.pixels.shape[:3])
        if len(kernel.sides) == 2:
            return list(itertools.product(times, channels, depth, [None], [None]))
        row = 0 if self._is_a_section else None
        return list(itertools.product(times, channels, [None], [row], [None]))

    def _blocks(self, kernel: Kernel) -> Blocks:
        job, shape = self.job, self.volume.pixels.shape
        pairs = zip(shape, self._places(kernel)[0], strict=True)
        sides, weights = tuple(side for side, at in pairs if at is None), kernel.weights[0]
        if weights.ndim > len(sides):  # the specimen is taken to go on beside the section
            weights = weights.sum(1)
        return Blocks(
            sides,
            weights if kernel.grid is None else VaryingBlur(kernel.grid),
            prior=job.prior,
            smoothness=job.smoothness,
            iterations=job.iterations,
            resolution=job.resolution,
            block=job.tile,
            **job.sensor_in(full_scale(self.volume.pixels.dtype)),
        )

    def _range(self, sample: list[torch.Tensor]) -> tuple[float, float]:
        has_room = self.job.depth == "float" or self.volume.pixels.dtype.kind == "f"
        high = math.inf if has_room else 1.0
        return -high if any(bool((part < 0).any()) for part in sample) else 0.0, high

    def _with_estimated_blur(self) -> Iterator[Restored]:
        """The frames of each channel are held at once, since they share the estimate."""
        job, source = self.job, self.volume.pixels
        times, channels, depth, height, width = source.shape
        if depth > 1:
            raise ValueError(
                "is a stack, whose blur cannot be estimated. Give --optics to compute it from what "
                "the file states, or --kernel."
            )
        if times * height * width > job.max_pixels:
            raise ValueError("is too large to estimate its blur. Give --optics or --kernel.")
        self.target = self._target(list(_COPY_CHUNKS))
        for channel in range(channels):
            place, started = (None, channel, 0, None, None), time.perf_counter()
            frames = read_scaled(source, place, (slice(None),) * 3)
            guess = kernel_of(self.volume, channel, self.blur).kernel if job.refine else None
            result = deblur(
                frames[:, None].to(self.device),
                guess.weights[None] if guess else None,
                prior=job.prior,
                smoothness=job.smoothness,
                value_range=self._range([frames]),
                light="srgb" if job.light == "srgb" else "linear",
                refine=guess is not None,
                resolution=job.resolution,
                region=job.region,
                series=True,
                **job.sensor_in(full_scale(source.dtype)),
            )
            own = (self.region[0], slice(channel, channel + 1), *self.region[2:])
            self.target.write(own, result.x.cpu())
            seconds = (time.perf_counter() - started) / times
            yield from (as_answer(summary_of(result, row, seconds)) for row in range(times))
