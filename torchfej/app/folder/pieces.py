"""A file in the works: taken apart into images for the solver, and put together again."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.folder.kernel import check_fit
from torchfej.app.folder.task import Task
from torchfej.engine.result import Status
from torchfej.io.kernels import KernelFile
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture


class Restored(NamedTuple):
    """The solver's answer for one piece, on the CPU."""

    image: Tensor
    status: Status
    noise: float
    seconds: float
    notes: tuple[str, ...] = ()


@dataclass(eq=False)
class OpenFile:
    """A file that has been read, and collects the answers for its pieces.

    Attributes:
        task: What is to be done.
        output: Where the result goes.
        picture: The content.
        groups: The page numbers of each piece.
        notes: Remarks for the report.
        answers: For each piece done, its result or why there is none.
    """

    task: Task
    output: Path
    picture: Picture
    groups: tuple[tuple[int, ...], ...]
    notes: list[str]
    answers: dict[tuple[int, ...], Restored | str] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        """Whether every piece has its answer."""
        return len(self.answers) == len(self.groups)

    def restored_picture(self) -> Picture:
        """Put the restored pieces in the place of their pages."""
        pixels: dict[int, Tensor] = {}
        for group, answer in self.answers.items():
            assert isinstance(answer, Restored), "a file with a failed piece is not written"
            slices = answer.image.unbind(1) if answer.image.ndim == 4 else [answer.image]
            pixels.update(zip(group, slices, strict=True))
        return self.picture.with_pixels(pixels[number] for number in sorted(pixels))


class Piece(NamedTuple):
    """A page `(C, H, W)` or a stack `(C, D, H, W)`, and the bounds on its result."""

    file: OpenFile
    group: tuple[int, ...]
    image: Tensor
    value_range: tuple[float, float]

    @property
    def pixel_count(self) -> int:
        """The number of pixels, whatever their channels."""
        return self.image[0].numel()


def read_pieces(task: Task, job: DeblurJob, kernel: KernelFile) -> list[Piece]:
    """Read a file and split it: into pages, or into stacks if the kernel is volumetric.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it cannot be understood, or does not suit the kernel or the output.
    """
    picture = read_picture(task.source, max_pixels=job.max_pixels)
    _check_noise(job.noise, picture)
    numbers = tuple(range(len(picture.pages)))
    groups = (picture.stacks or (numbers,)) if kernel.volumetric else tuple(zip(numbers))
    file = OpenFile(task, task.output_for(picture), picture, groups, list(picture.notes))
    if len(numbers) > 1:
        stacks = "one stack" if len(groups) == 1 else f"{len(groups)} stacks"
        file.notes.append(f"{len(numbers)} pages" + (f" as {stacks}" if kernel.volumetric else ""))
    if unobserved := sum(map(_count_not_finite, picture.pages)):
        file.notes.append(f"{unobserved:,} NaN or infinite values treated as unobserved")

    has_negatives = any(map(_has_negatives, picture.pages))
    pieces = []
    for group in groups:
        pages = [picture.pages[number] for number in group]
        image = _stacked(pages) if kernel.volumetric else pages[0].pixels
        check_fit(kernel, image)
        pieces.append(Piece(file, group, image, _value_range(pages[0], has_negatives)))
    return pieces


def _stacked(pages: list[Page]) -> Tensor:
    if len({(page.pixels.shape, page.sample_type) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so it is no stack. Use a 2-D kernel.")
    return torch.stack([page.pixels for page in pages], dim=1)


def _check_noise(noise: float | None, picture: Picture) -> None:
    if noise and noise >= 1 and not any(map(_holds_floats, picture.pages)):
        raise ValueError(
            f"a noise level of {noise:g} covers all of this file's range. "
            "Give it as a fraction of white: 5 grey levels out of 255 are 0.02."
        )


def _value_range(page: Page, has_negatives: bool) -> tuple[float, float]:
    highest = math.inf if _holds_floats(page) else 1.0
    return -highest if has_negatives and page.sample_type.kind in "fi" else 0.0, highest


def _holds_floats(page: Page) -> bool:
    return page.sample_type.kind == "f"


def _has_negatives(page: Page) -> bool:
    if page.sample_type.kind in "bu":
        return False
    return bool(((page.pixels < 0) & (page.pixels > -math.inf)).any())


def _count_not_finite(page: Page) -> int:
    if not _holds_floats(page):
        return 0
    return page.pixels.numel() - int(page.pixels.isfinite().count_nonzero())
