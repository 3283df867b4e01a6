"""A file in the works: taken apart into images for the solver, and put together again."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.kernel import Blur, Kernel, Subject
from torchfej.app.files.masks import (
    Mask,
    count_transparent,
    hidden_by_alpha,
    marked_as_no_data,
    observed_pixels,
    stored_pixels,
)
from torchfej.app.files.mosaic import Mosaic, find_mosaic, interleaved, on_pixels, split
from torchfej.app.files.task import Task
from torchfej.engine.result import Status
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import region_of
from torchfej.imaging.findings import Finding, Remark
from torchfej.io.acquisition import (
    MOST_PAGE_CHANNELS,
    PageAxes,
    Place,
    page_axes,
    sky_sampling,
)
from torchfej.io.depth import white_of, with_depth
from torchfej.io.grids import as_sheet
from torchfej.io.light import states_another_curve
from torchfej.io.picture import Page, Picture
from torchfej.io.reading import read_picture


class Restored(NamedTuple):
    """The solver's answer for one piece, on the CPU."""

    image: Tensor
    status: Status
    noise: float
    misfit: float
    seconds: float
    kernel: Tensor
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    grid: Tensor | None = None  # of a blur that varies

    @property
    def is_unchanged(self) -> bool:
        """Whether it was found sharp, or its blur was not identified."""
        return Remark.SHARP in self.findings or Remark.UNIDENTIFIED in self.findings


@dataclass(eq=False)
class OpenFile:
    """A file that has been read, and collects the answers for its pieces.

    Attributes:
        task: What is to be done.
        output: Where the result goes.
        picture: The content.
        groups: The page numbers of each piece.
        notes: Remarks for the report.
        mosaic: If it is a Bayer frame, whose pieces hold its four planes as channels.
        hidden: By page number, the pixels whose colour lies under transparency.
        answers: For each piece done, its result or why there is none.
        is_cut: Whether the picture is only a region of the file.
    """

    task: Task
    output: Path
    picture: Picture
    groups: tuple[tuple[int, ...], ...]
    notes: list[str]
    mosaic: Mosaic | None = None
    hidden: dict[int, Tensor | None] = field(default_factory=dict)
    answers: dict[tuple[int, ...], Restored | str] = field(default_factory=dict)
    is_cut: bool = False

    @property
    def is_complete(self) -> bool:
        """Whether every piece has its answer."""
        return len(self.answers) == len(self.groups)

    def cut_to(self, region: tuple[int, int, int, int]) -> None:
        """Keep only what the answers will be for, and no metadata that speaks of the whole."""
        pages = []
        for number, page in enumerate(self.picture.pages):
            part, hidden = region_of(region, page.pixels.shape[1:]), self.hidden[number]
            self.hidden[number] = None if hidden is None else hidden[..., part[0], part[1]]
            text = page.tiff.description or ""
            kept = text if text.startswith("ImageJ=") else None
            layout = replace(page.tiff, description=kept, tags=(), no_data=None)
            alpha = None if page.alpha is None else page.alpha[part]
            pages.append(replace(page, pixels=page.pixels[:, *part], alpha=alpha, tiff=layout))
        self.picture, self.is_cut = replace(self.picture, pages=tuple(pages), fits=()), True
        self.notes.append("only the region was restored, and is saved without world coordinates")

    def restored_picture(self) -> Picture:
        """Put the restored pieces in the place of their pages."""
        pixels: dict[int, Tensor] = {}
        for group, answer in self.answers.items():
            assert isinstance(answer, Restored), "a file with a failed piece is not written"
            if answer.is_unchanged or answer.status is Status.NOT_FINITE:
                pixels.update((number, self.picture.pages[number].pixels) for number in group)
                continue
            slices = answer.image.unbind(1) if answer.image.ndim == 4 else [answer.image]
            for number, image in zip(group, slices, strict=True):
                page = self.picture.pages[number]
                image = interleaved(image, *page.pixels.shape[1:]) if self.mosaic else image
                pixels[number] = stored_pixels(page, self.hidden[number], image)
        return self.picture.with_pixels(pixels[number] for number in sorted(pixels))

    def kernel_of(self, answer: Restored) -> Tensor | None:
        """The kernel on the file's own pixels. What was left unchanged has none.

        Those of a blur that varies come side by side.
        """
        if answer.is_unchanged:
            return None
        if answer.grid is not None and not self.mosaic:
            return as_sheet(answer.grid)
        return on_pixels(answer.kernel) if self.mosaic else answer.kernel


class Piece(NamedTuple):
    """A page `(C, H, W)` or a stack `(C, D, H, W)`, the bounds on its result, and its blur.

    `channels` are those of the file that it holds, and so of a kernel that has one for each.
    `white` is the file's own value that a pixel of 1 stands for. The pieces of a series are
    frames or channels of one field, and share the estimate of their blur.
    """

    file: OpenFile
    group: tuple[int, ...]
    image: Tensor
    value_range: tuple[float, float]
    kernel: Kernel
    channels: range
    light: Light = "linear"
    white: float = 1.0
    is_in_a_series: bool = False

    @property
    def pixel_count(self) -> int:
        """The number of pixels, whatever their channels."""
        return self.image[0].numel()


def read_pieces(task: Task, job: DeblurJob, blur: Blur, mask: Mask | None) -> list[Piece]:
    """Read a file and split it: into pages, or into stacks if its kernel is volumetric.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it cannot be understood, or does not suit the kernel, the mask or the output.
    """
    picture = read_picture(task.source, max_pixels=job.max_pixels)
    _check_noise(job.noise, picture)
    notes = list(picture.notes)
    mosaic = None if job.light == "srgb" else find_mosaic(picture, notes)
    axes = _axes(task.source, picture, blur)
    subject = _subject(picture, axes)
    if mosaic:  # the frames of a cube are exposures, unless the blur has a depth
        has_slices = subject.has_slices and blur.fewest_dims == 3
        subject = subject._replace(channels=3, has_slices=has_slices, mosaic=mosaic)
    kernel = blur.kernel_for(subject)
    is_volume = len(kernel.sides) == 3
    count = len(picture.pages)
    groups = tuple(axes.stacks().values() if is_volume else zip(range(count)))
    output = task.output_for(with_depth(picture, job.depth))
    file = OpenFile(task, output, picture, groups, [*notes, *kernel.notes], mosaic)
    if is_volume and not subject.has_slices:
        file.notes.append("taken as one slice of a stack, since the kernel is 3-D")
    elif count > 1:
        stacks = "one stack" if len(groups) == 1 else f"{len(groups)} stacks"
        file.notes.append(f"{count} pages" + (f" as {stacks}" if is_volume else ""))
    if unobserved := sum(map(_count_not_finite, picture.pages)):
        file.notes.append(f"{unobserved:,} NaN or infinite values treated as unobserved")
    if job.kernel and kernel.is_asymmetric and picture.pages[0].metadata.was_turned:
        file.notes.append(
            "turned upright by its EXIF orientation before the kernel was applied: "
            "a kernel measured on the sensor needs the same rotation"
        )

    images = _observed_pages(file, mask)
    has_negatives = any(map(_has_negatives, picture.pages, images))
    is_series = job.estimates_kernel and count > 1 and (axes.along == "T" or axes.channels > 1)
    pieces = []
    for group in groups:
        pages = [picture.pages[number] for number in group]
        _check_alike(pages)
        slices = [images[number] for number in group]
        image, first = torch.stack(slices, dim=1) if is_volume else slices[0], 0
        kernel.check_size(image.shape[1:])
        if len(kernel.weights) > 1 and not mosaic:
            if len(image) * axes.channels != subject.channels:
                raise ValueError("its pages differ in their channels. Give one kernel for all.")
            first = axes.places[group[0]].channel * len(image)
        bounds = _value_range(pages[0], has_negatives, job.depth == "float")
        channels, light = range(first, first + len(image)), _light(job, picture, pages[0])
        white = white_of(pages[0])
        pieces.append(Piece(file, group, image, bounds, kernel, channels, light, white, is_series))
    if job.region:
        if mosaic:
            raise ValueError("is a Bayer mosaic, of which no --region is cut. Leave that out.")
        file.cut_to(job.region)
    return pieces


def _observed_pages(file: OpenFile, mask: Mask | None) -> list[Tensor]:
    """Each page as the solver is to see it. The file keeps what it needs to undo that."""
    pages = file.picture.pages
    for group in file.groups:
        hidden = hidden_by_alpha([pages[number] for number in group], file.notes)
        file.hidden.update(zip(group, hidden, strict=True))
    if count := sum(count_transparent(pages[n]) for n, h in file.hidden.items() if h is not None):
        file.notes.append(f"{count:,} transparent pixel{'s' * (count > 1)} treated as unobserved")
    if count := sum(int(each.sum()) for each in map(marked_as_no_data, pages) if each is not None):
        file.notes.append(f"{count:,} no-data value{'s' * (count > 1)} treated as unobserved")
    masks = dict(enumerate(mask.for_pages(file.picture))) if mask else {}
    images = [observed_pixels(page, file.hidden[n], masks.get(n)) for n, page in enumerate(pages)]
    if mask:
        if not any(image.isfinite().any() for image in images):
            raise ValueError(
                f"has no visible pixel where the mask {mask.path.name} is white. Check the mask."
            )
        count = sum(int((~each.all(0)).count_nonzero()) for each in masks.values())
        file.notes.append(f"{count:,} masked pixel{'s' * (count != 1)} treated as unobserved")
    return list(map(split, images)) if file.mosaic else images


def _light(job: DeblurJob, picture: Picture, page: Page) -> Light:
    """What the file settles. A display profile alone does not: software blurs stored values."""
    if job.light != "auto" or (job.gain, job.offset, job.read_noise) != (None, None, None):
        return job.light
    if states_another_curve(page.metadata):
        return "linear"
    if picture.light == "srgb":
        is_from_a_camera = page.metadata.exif and page.sample_type.kind == "u"
        return "srgb" if is_from_a_camera else "auto"
    is_from_an_instrument = len(page.pixels) != 3 and page.sample_type.itemsize > 1
    return "linear" if picture.light == "linear" or is_from_an_instrument else "auto"


def _axes(path: Path, picture: Picture, blur: Blur) -> PageAxes:
    """Arrange the pages as the file says or, where it is vague, as the blur implies."""
    most_channels = MOST_PAGE_CHANNELS if blur.fewest_dims == 3 else math.inf
    axes = page_axes(path, picture, most_channels=most_channels)
    is_unnamed = axes.channels == len(picture.pages[0].pixels) == 1 and axes.along not in "ZT"
    if is_unnamed and blur.fewest_dims == 2 and len(picture.pages) == blur.channels:
        return PageAxes(tuple(Place(number, ()) for number in range(blur.channels)), "")
    return axes


def _subject(picture: Picture, axes: PageAxes) -> Subject:
    return Subject(
        channels=axes.channels * len(picture.pages[0].pixels),
        has_slices=len(axes.stacks()) < len(picture.pages),
        is_time_series=axes.along == "T",
        voxel_size=picture.voxel_size,
        sky=sky_sampling(picture),
    )


def _check_alike(pages: list[Page]) -> None:
    if len({(page.pixels.shape, page.sample_type) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so it is no stack. Use a 2-D kernel.")


def _check_noise(noise: float | None, picture: Picture) -> None:
    if noise and noise >= 1 and not any(map(_holds_floats, picture.pages)):
        raise ValueError(
            f"a noise level of {noise:g} covers all of this file's range. "
            "Give it as a fraction of white: 5 grey levels out of 255 are 0.02."
        )


def _value_range(page: Page, has_negatives: bool, writes_floats: bool) -> tuple[float, float]:
    highest = math.inf if writes_floats or _holds_floats(page) else 1.0
    return -highest if has_negatives and page.sample_type.kind in "fi" else 0.0, highest


def _holds_floats(page: Page) -> bool:
    return page.sample_type.kind == "f"


def _has_negatives(page: Page, observed: Tensor) -> bool:
    if page.sample_type.kind in "bu":
        return False
    return bool(((observed < 0) & (observed > -math.inf)).any())


def _count_not_finite(page: Page) -> int:
    if not _holds_floats(page):
        return 0
    return page.pixels.numel() - int(page.pixels.isfinite().count_nonzero())
