"""Deblurring batches of pieces on one device, within the memory that it turns out to have."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.devices import is_out_of_memory
from torchfej.app.files.answers import Answer
from torchfej.app.files.kernel import Kernel
from torchfej.app.files.mosaic import on_pixels
from torchfej.app.files.pieces import Piece
from torchfej.engine.result import Status
from torchfej.imaging.blocks import is_empty
from torchfej.imaging.deblur import deblur
from torchfej.imaging.findings import BestKernel
from torchfej.imaging.result import DeblurResult
from torchfej.imaging.tiles import default_tile, values_at_once
from torchfej.operators.varying import VaryingBlur

_SMALLEST_TILE = 32


class Solver:
    """Restores batches, and makes do with smaller ones after running out of memory."""

    def __init__(self, job: DeblurJob, device: torch.device) -> None:
        self._job, self.device = job, device
        self.progress: Callable[[float], None] = lambda files: None
        self._tile, self._pixels_that_fit = job.tile, math.inf
        self._budget = values_at_once(device)

    def batch_size(self, piece: Piece) -> int:
        """How many pieces like this one to solve at once."""
        if piece.settings.series:
            wanted = len(piece.file.places)
        elif piece.block or self._job.estimates_kernel:  # each has its own kernel and canvas
            wanted = 1
        else:
            wanted = self._job.batch_size or self._budget // piece.pixel_count
        return max(1, int(min(wanted, self._pixels_that_fit / piece.pixel_count)))

    def solve(self, batch: list[Piece]) -> list[Answer | str]:
        """Give for each of some like pieces its answer or why there is none."""
        size = self.batch_size(batch[0])
        if len(batch) > size:
            parts = (batch[start : start + size] for start in range(0, len(batch), size))
            return [answer for part in parts for answer in self.solve(part)]
        if batch[0].block:
            self._tell(batch, 0)
            if is_empty(batch[0].pixels):
                return [Answer(None, Status.FEASIBLE)]
        try:
            return list(self._answers(batch))
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            # Retried only below: until this block ends, the traceback keeps the tensors alive.
            out_of_memory, reason = is_out_of_memory(error), " ".join(str(error).split())
        if out_of_memory:
            return self._solve_with_less_memory(batch)
        if len(batch) == 1:
            return [reason]
        return [answer for piece in batch for answer in self.solve([piece])]

    def _solve_with_less_memory(self, batch: list[Piece]) -> list[Answer | str]:
        if len(batch) > 1:
            self._pixels_that_fit = len(batch) // 2 * batch[0].pixel_count
            return self.solve(batch)
        before, sides = self._tile, batch[0].settings.kernel.sides
        usual = default_tile(self.device, len(sides))
        self._tile = min(before or usual, max(batch[0].pixels.shape[1:])) // 2
        answers: list[Answer | str] = [
            f"does not fit in the memory of {self.device}, even in small tiles. "
            "Crop it, free some memory or choose another device."
        ]
        if self._tile >= max(_SMALLEST_TILE, *sides):
            answers = self.solve(batch)
        if isinstance(answers[0], str):
            self._tile = before  # smaller tiles did not help, so spare the next file them
        return answers

    @torch.no_grad()
    def _deblur(self, batch: list[Piece]) -> DeblurResult:
        job, first, own = self._job, batch[0], batch[0].settings
        if first.block:
            blocks, window, estimates = first.block
            tile = None if self._tile == job.tile else self._tile
            return blocks.restored(first.pixels[0], window, estimates, self.device, tile)
        # A view spares a large photo its copy.
        images = first.pixels[None] if len(batch) == 1 else torch.stack([p.pixels for p in batch])
        weights, grid = own.kernel.weights, own.kernel.grid
        kernel = weights[None] if grid is None else VaryingBlur(grid)
        return deblur(
            images.to(self.device),
            kernel if job.names_a_blur else None,
            value_range=own.value_range,
            dims=len(own.kernel.sides),
            tile=self._tile,
            light=own.light,
            colour=own.colour,
            region=own.region,
            refine=job.refine,
            series=own.series is not None,
            progress=partial(self._tell, batch),
            **job.options_in(own.white),
        )

    def _tell(self, batch: list[Piece], share: float) -> None:
        """Tell `progress` how much of their files is solved, once this share of the batch is."""
        earlier = sum(len(file.answers) / len(file.places) for file in {p.file for p in batch})
        self.progress(earlier + share * sum(1 / len(piece.file.places) for piece in batch))

    def _answers(self, batch: list[Piece]) -> Iterator[Answer]:
        started, result = time.perf_counter(), self._deblur(batch)
        seconds = (time.perf_counter() - started) / len(batch)
        notes = () if self._tile == self._job.tile else (f"tiles of {self._tile} to save memory",)
        assert result.misfit is not None
        pixels = result.x.cpu()
        extremes = pixels.flatten(1).aminmax(dim=1)
        figures = torch.stack([result.noise.cpu(), result.misfit.cpu(), *extremes], 1).tolist()
        for row, (noise, misfit, *span) in enumerate(figures):
            status, findings = result.status[row], result.findings[row]
            answer = Answer(pixels[row], status, findings, noise, misfit, seconds, span, notes)
            if status is Status.NOT_FINITE:
                answer = Answer(None, status, findings)
            elif answer.is_unchanged:
                answer = answer._replace(pixels=None, misfit=None, extremes=(0, 0))
            if self._job.estimates_kernel:
                answer = answer._replace(kernel=_estimate(result, row, answer, batch[row]))
            yield answer


def _estimate(result: DeblurResult, row: int, answer: Answer, piece: Piece) -> Kernel | None:
    guesses = [each.kernel[None] for each in answer.findings if isinstance(each, BestKernel)]
    if result.kernel is None or (answer.is_unchanged and not guesses):
        return None
    weights = (guesses[0] if answer.is_unchanged else result.kernel[row]).cpu()
    if piece.file.mosaic:
        return Kernel(on_pixels(weights))
    varying = result.varying[row]
    return Kernel(weights, grid=varying.kernels.cpu()[None] if varying else None)
