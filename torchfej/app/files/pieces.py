"""A file in the works: it hands out pieces for the solver, and collects their answers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.answers import Answer, WorkFolder
from torchfej.app.files.kernel import Blur
from torchfej.app.files.masks import Mask
from torchfej.app.files.mosaic import find_mosaic, interleaved, split
from torchfej.app.files.optics import Subject
from torchfej.app.files.places import Place, Settings, places_in
from torchfej.app.files.records import check_replaceable
from torchfej.app.files.task import Task
from torchfej.core.windows import Window
from torchfej.estimates.reading import Estimates
from torchfej.imaging.blocks import Blocks
from torchfej.io.destination import check_harmless
from torchfej.io.errors import check_pixel_count
from torchfej.io.reading import open_source
from torchfej.io.stores import digest
from torchfej.io.transparency import notes_on_unobserved

# A file of more pixels is restored in blocks, and its answers wait on the disk.
_MOST_IN_MEMORY = 64_000_000


class Setup:
    """A job, with the files of its blur and its mask read. `room` is as for `Blocks`."""

    def __init__(self, job: DeblurJob, room: int = 0) -> None:
        self.mask = Mask(job.mask, job.max_pixels) if job.mask else None
        self.job, self.blur, self.room = job, Blur(job), room


class Piece(NamedTuple):
    """`pixels` are `(C, H, W)` or `(C, D, H, W)`. A block has the estimates of its whole."""

    file: "OpenFile"
    number: int
    pixels: Tensor
    settings: Settings
    block: tuple[Blocks, Window, Estimates] | None = None

    @property
    def pixel_count(self) -> int:
        return self.pixels[0].numel()


class OpenFile:
    """Opening raises an `OSError` or a `ValueError` if the file does not suit the job."""

    def __init__(self, task: Task, setup: Setup) -> None:
        job, blur, mask = setup.job, setup.blur, setup.mask
        source = open_source(task.source, job.max_pixels, blur.dims, blur.channels)
        self.task, self.job, self.source, self._mask = task, job, source, mask
        self.notes = [*source.picture.notes, *notes_on_unobserved(source.picture.pages)]
        self.mosaic = None if job.light == "srgb" else find_mosaic(source.picture, self.notes)
        self.outputs = task.outputs_for(source, job.depth)
        self._is_large = task.is_ome or source.pixel_count > _MOST_IN_MEMORY
        self._check()
        self.notes += [mask.note_for(source)] if mask else []
        self.places = list(self._places(blur, setup.room))
        self.notes += self._notes_on_pieces()
        shares = repr([place.share for place in self.places])  # which depend on the device
        self.work = WorkFolder(task.output, digest(task.fingerprint, shares))
        self.answers = self.work.recall()
        self._not_finite: dict[int, int] = {}
        self._estimates: dict[object, Estimates] = {}

    @property
    def pending(self) -> list[int]:
        return [number for number in range(len(self.places)) if number not in self.answers]

    def piece(self, number: int) -> Piece:
        place = self.places[number]
        parts = place.spatial(place.block[1].read[2:]) if place.block else place.whole
        pixels = place.image.read(place.time, place.channels, *parts)
        if place.image.sample_type.kind == "f":
            own = pixels[:, *map(_inside, place.share, parts)]
            self._not_finite[number] = own.numel() - int(own.isfinite().count_nonzero())
        pixels = self._observed(place, parts, pixels)
        if place.block:
            block = *place.block, self._estimates_for(place, place.block[0])
            return Piece(self, number, pixels, place.settings, block)
        settings = place.settings._replace(value_range=self._range_for(place, pixels))
        return Piece(self, number, split(pixels) if self.mosaic else pixels, settings)

    def accept(self, number: int, answer: Answer | str, on_disk: bool = False) -> None:
        """Take a piece's answer, or raise a `ValueError` with the reason why it has none."""
        if isinstance(answer, str):
            raise ValueError(answer)
        answer = answer._replace(not_finite=self._not_finite.pop(number, 0))
        if isinstance(pixels := answer.pixels, Tensor):
            shape = list(map(len, self.places[number].spans))
            pixels = interleaved(pixels, *shape[2:]) if self.mosaic else pixels
            answer = answer._replace(pixels=pixels.reshape(shape))
        # An estimated kernel is not kept there, and its series is held in memory anyway.
        if on_disk or (self._is_large and len(self.places) > 1 and not self.job.estimates_kernel):
            answer = self.work.keep(number, answer)
        self.answers[number] = answer

    def _check(self) -> None:
        job, source = self.job, self.source
        if not self.task.is_ome or job.estimates_kernel:
            check_pixel_count(source.path, source.pixel_count, job.max_pixels)
        if job.noise and job.noise >= 1 and all(each.white > 1 for each in source.images):
            raise ValueError(
                f"a noise level of {job.noise:g} covers all of this file's range. "
                "Give it as a fraction of white: 5 grey levels out of 255 are 0.02."
            )
        if self.mosaic and job.region:
            raise ValueError("is a Bayer mosaic, of which no --region is cut. Leave that out.")
        check_harmless(self.outputs, [source.path])
        check_replaceable(self.outputs)

    def _places(self, blur: Blur, room: int) -> Iterator[Place]:
        source, cut_to = self.source, None if self.job.estimates_kernel or self.mosaic else room
        picture, cell = source.picture, 2 if self.mosaic else 1
        for number, image in enumerate(source.images):
            subject = Subject.of(image, self.job, picture.sky.arcseconds)
            if self.mosaic:
                subject = subject.as_mosaic(self.mosaic, blur.dims)
            kernel = blur.kernel_for(subject)
            if number and 0 in kernel.axes and picture.pages and not picture.series:
                raise ValueError(
                    "has pages of unlike size or type, so it is no stack. Use a 2-D kernel."
                )
            kernel.check_size([-(-image.shape[2 + axis] // cell) for axis in kernel.axes])
            self.notes += kernel.notes
            yield from places_in(source, image, kernel, self.job, cut_to, self._is_large)

    def _observed(self, place: Place, parts: tuple[slice, ...], pixels: Tensor) -> Tensor:
        """Masked, with the channels and then the axes of the kernel."""
        axes = place.settings.kernel.axes
        if self._mask:
            is_observed = self._mask.part(place.image, place.time, place.channels, *parts)
            pixels = pixels.where(is_observed, math.nan)
        return pixels.squeeze(tuple(1 + axis for axis in range(3) if axis not in axes))

    def _range_for(self, place: Place, pixels: Tensor) -> tuple[float, float] | None:
        """Of other integers, only `deblur` can tell a photograph, whose highlights stay white."""
        image, light = place.image, self.source.picture.light
        kind, is_measured = image.sample_type.kind, light == "linear" and image.samples == 1
        if not (kind == "f" or is_measured or place.block or self.job.depth == "float"):
            return None
        is_signed = kind in "fi" and bool((pixels.nan_to_num(0, 0, 0) < 0).any())
        return -math.inf if is_signed else 0.0, math.inf

    def _estimates_for(self, place: Place, blocks: Blocks) -> Estimates:
        """Only the latest are kept, since the blocks of one page or stack follow each other."""

        def read(part: tuple[slice, ...]) -> Tensor:
            parts = place.spatial(part)
            pixels = place.image.read(place.time, place.channels, *parts)
            return self._observed(place, parts, pixels)[0]

        whole = place.image, place.time, place.channels, place.whole[0].start
        if whole not in self._estimates:
            sample = blocks.sample(read)
            ranged = replace(blocks, value_range=self._range_for(place, sample))
            self._estimates = {whole: ranged.estimates(sample)}
        return self._estimates[whole]

    def _notes_on_pieces(self) -> Iterator[str]:
        pages, kernel = self.source.picture.pages, self.places[0].settings.kernel
        stacks, is_deep = len({place[:3] for place in self.places}), 0 in kernel.axes
        if is_deep and self.source.images[0].shape[2] == 1:
            yield "taken as one slice of a stack, since the kernel is 3-D"
        elif len(pages) > 1:
            named = " as one stack" if stacks == 1 else f" as {stacks} stacks"
            yield f"{len(pages)} pages{named if is_deep else ''}"
        if any(place.block for place in self.places):
            yield f"restored in {len(self.places)} blocks, each certified by itself"
        if self.job.kernel and pages and pages[0].metadata.was_turned and kernel.is_asymmetric:
            yield (
                "turned upright by its EXIF orientation before the kernel was applied: "
                "a kernel measured on the sensor needs the same rotation"
            )


def _inside(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
