"""Deblurring batches on one device, within the memory that it turns out to have."""

import math
import time
from collections.abc import Callable

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.devices import is_out_of_memory
from torchfej.app.files.pieces import Piece, Restored
from torchfej.imaging.deblur import deblur
from torchfej.imaging.frame import default_tile

# A CPU is fastest on batches that stay in its cache; a GPU needs large ones to be kept busy.
_CPU_BATCH_PIXELS = 300_000
_GPU_BATCH_PIXELS = 8_000_000
_SMALLEST_TILE = 32


class Solver:
    """Restores batches, and makes do with smaller ones after running out of memory."""

    def __init__(
        self,
        job: DeblurJob,
        device: torch.device,
        progress: Callable[[float], None] = lambda files: None,
    ) -> None:
        self._progress = progress
        self._job = job
        self._device = device
        self._tile = job.tile
        self._pixels_that_fit = math.inf

    def batch_size(self, piece: Piece) -> int:
        """Say how many pieces like this one to solve at once."""
        budget = _CPU_BATCH_PIXELS if self._device.type == "cpu" else _GPU_BATCH_PIXELS
        if self._job.estimates_kernel:  # each has its own kernel, and so its own canvas
            fitting = self._pixels_that_fit / piece.pixel_count
            return max(1, int(min(len(piece.file.groups), fitting))) if piece.is_in_a_series else 1
        wanted = self._job.batch_size or budget // piece.pixel_count
        return max(1, int(min(wanted, self._pixels_that_fit / piece.pixel_count)))

    def solve(self, batch: list[Piece]) -> list[Restored | str]:
        """Give for each of some like pieces its result or why there is none."""
        size = self.batch_size(batch[0])
        if len(batch) > size:
            parts = (batch[start : start + size] for start in range(0, len(batch), size))
            return [answer for part in parts for answer in self.solve(part)]
        try:
            return list(self._deblur(batch))
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            # Retried only below: until this block ends, the traceback keeps the tensors alive.
            out_of_memory, reason = is_out_of_memory(error), " ".join(str(error).split())
        if out_of_memory:
            return self._solve_with_less_memory(batch)
        if len(batch) == 1:
            return [reason]
        return [answer for piece in batch for answer in self.solve([piece])]

    def _solve_with_less_memory(self, batch: list[Piece]) -> list[Restored | str]:
        if len(batch) > 1:
            self._pixels_that_fit = len(batch) // 2 * batch[0].pixel_count
            return self.solve(batch)
        before, usual = self._tile, default_tile(self._device, len(batch[0].kernel.sides))
        self._tile = min(before or usual, max(batch[0].image.shape[1:])) // 2
        answers: list[Restored | str] = [
            f"does not fit in the memory of {self._device}, even in small tiles. "
            "Crop it, free some memory or choose another device."
        ]
        if self._tile >= max(_SMALLEST_TILE, *batch[0].kernel.sides):
            answers = self.solve(batch)
        if isinstance(answers[0], str):
            self._tile = before  # smaller tiles did not help, so spare the next file them
        return answers

    def _deblur(self, batch: list[Piece]) -> list[Restored]:
        started = time.perf_counter()
        alone = len(batch) == 1  # a view spares a large photo its copy
        images = batch[0].image[None] if alone else torch.stack([piece.image for piece in batch])
        job = self._job
        with torch.no_grad():
            result = deblur(
                images.to(self._device),
                batch[0].kernel.for_deblur(batch[0].channels) if job.names_a_blur else None,
                prior=job.prior,
                smoothness=job.smoothness,
                value_range=batch[0].value_range,
                dims=len(batch[0].kernel.sides),
                iterations=job.iterations,
                tile=self._tile,
                light=batch[0].light,
                region=job.region,
                refine=job.refine,
                resolution=job.resolution,
                series=batch[0].is_in_a_series,
                progress=lambda share: self._progress(_files_done(batch, share)),
                **job.sensor_in(batch[0].white),
            )
        seconds = (time.perf_counter() - started) / len(batch)
        own = () if self._tile == job.tile else (f"tiles of {self._tile} to save memory",)
        assert result.kernel is not None and result.misfit is not None
        kernels = result.kernel.cpu().expand(len(batch), *result.kernel.shape[1:])
        figures = torch.stack([result.noise, result.misfit], 1).tolist()
        grids = [blur and blur.kernels.cpu() for blur in result.varying]
        answers = zip(
            result.x.cpu(), result.status, figures, kernels, result.findings, grids, strict=True
        )
        return [
            Restored(image, status, noise, misfit, seconds, kernel, findings, own, grid)
            for image, status, (noise, misfit), kernel, findings, grid in answers
        ]


def _files_done(batch: list[Piece], share: float) -> float:
    """How much of their files is solved, once this share of the batch is."""
    earlier = sum(len(file.answers) / len(file.groups) for file in {piece.file for piece in batch})
    return earlier + share * sum(1 / len(piece.file.groups) for piece in batch)
