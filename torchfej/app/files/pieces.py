"""A file in the works: taken apart into pieces for the solver, and put together again.

A piece is a page, a stack, or a block of either if that is too large.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.answers import Answer, WorkFolder
from torchfej.app.files.kernel import Blur, Kernel, Subject
from torchfej.app.files.masks import Mask
from torchfej.app.files.mosaic import find_mosaic, interleaved, split
from torchfej.app.files.records import check_replaceable
from torchfej.app.files.task import Task
from torchfej.core.windows import Window
from torchfej.estimates.reading import Estimates
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import region_of
from torchfej.imaging.blocks import Blocks
from torchfej.io.destination import check_harmless
from torchfej.io.errors import check_pixel_count
from torchfej.io.image import ALL, Image, paste
from torchfej.io.light import states_another_curve
from torchfej.io.picture import Picture
from torchfej.io.reading import open_source
from torchfej.io.results import is_zarr
from torchfej.io.source import Source
from torchfej.io.transparency import notes_on_unobserved

# A file of more pixels is restored in blocks, and its result waits on the disk.
_MOST_IN_MEMORY = 64_000_000


class Setup(NamedTuple):
    """A job, with the files of its blur and its mask read."""

    job: DeblurJob
    blur: Blur
    mask: Mask | None

    @classmethod
    def of(cls, job: DeblurJob) -> "Setup":
        return cls(job, Blur.of(job), Mask.read(job.mask, job.max_pixels) if job.mask else None)


class Settings(NamedTuple):
    """What `deblur` is told of a piece, beside the job's own. Equal ones share a batch.

    Attributes:
        white: The file's own value that a pixel of 1 stands for.
        series: Shared by frames or channels of one field, which share the estimate of their blur.
    """

    kernel: Kernel
    light: Light = "linear"
    colour: bool | None = None
    white: float = 1.0
    region: tuple[int, int, int, int] | None = None
    series: object = None
    value_range: tuple[float, float] | None = None


class Place(NamedTuple):
    """Where a piece lies in an image.

    Attributes:
        whole: The slices, rows and columns of its page or stack.
        share: Those that its answer covers.
        flat: Which of these three axes the solver does not see, if any.
    """

    image: int
    time: int
    channels: range
    whole: tuple[slice, ...]
    share: tuple[slice, ...]
    flat: int | None
    settings: Settings
    block: tuple[Blocks, Window] | None = None

    def spatial(self, parts: Iterable[slice]) -> tuple[slice, ...]:
        """Slices, rows and columns from those that the solver sees."""
        own = iter(parts)
        return tuple(self.whole[axis] if axis == self.flat else next(own) for axis in range(3))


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
    """Hands out a file's pieces, and collects their answers.

    Opening raises an `OSError` or a `ValueError` if the file cannot be understood, or does not suit
    the kernel, the mask or the output.
    """

    def __init__(self, task: Task, setup: Setup) -> None:
        self.task, (self.job, blur, self._mask) = task, setup
        job = self.job
        self.source = source = open_source(task.source, job.max_pixels, *blur.expected)
        if not task.is_ome or job.estimates_kernel:
            check_pixel_count(task.source, source.pixel_count, job.max_pixels)
        if job.noise and job.noise >= 1 and all(each.white > 1 for each in source.images):
            raise ValueError(
                f"a noise level of {job.noise:g} covers all of this file's range. "
                "Give it as a fraction of white: 5 grey levels out of 255 are 0.02."
            )
        self.notes = [*source.picture.notes, *notes_on_unobserved(source.picture.pages)]
        self.mosaic = None if job.light == "srgb" else find_mosaic(source.picture, self.notes)
        if self.mosaic and job.region:
            raise ValueError("is a Bayer mosaic, of which no --region is cut. Leave that out.")
        self.notes += self._mask.notes_for(source) if self._mask else []
        self.outputs = task.outputs_for(source, job.depth)
        check_harmless(self.outputs, [task.source])
        for store in filter(is_zarr, self.outputs):
            check_replaceable(store)
        self.is_large = task.is_ome or source.pixel_count > _MOST_IN_MEMORY
        self.regions = [region_of(job.region, image.shape[3:]) for image in source.images]
        self.places = [each for n in range(len(source.images)) for each in self._places(n, blur)]
        self.notes += self._notes_on_pieces()
        self.work = WorkFolder(task.output, task.fingerprint)
        self.answers = self.work.recall()
        self.not_finite = 0
        self._estimated: tuple[object, Estimates | None] = None, None

    @property
    def pending(self) -> list[int]:
        return [number for number in range(len(self.places)) if number not in self.answers]

    def piece(self, number: int) -> Piece:
        place, block = self.places[number], None
        if place.block is None:
            pixels = self._observed(place, [ALL] * 3)
        else:
            blocks, window = place.block
            pixels, block = (
                self._observed(place, window.read[2:]),
                (blocks, window, self._for(place)),
            )
        # Of integers, only `deblur` can tell a photograph, whose highlights stay white.
        settings, kind = place.settings, self.source.images[place.image].sample_type.kind
        if kind == "f" or self.job.depth == "float":
            is_signed = kind in "fi" and bool((pixels.nan_to_num(0, 0, 0) < 0).any())
            settings = settings._replace(value_range=(-math.inf if is_signed else 0.0, math.inf))
        return Piece(self, number, split(pixels) if self.mosaic else pixels, settings, block)

    def accept(self, number: int, answer: Answer, on_disk: bool = False) -> None:
        place, pixels = self.places[number], answer.pixels
        if isinstance(pixels, Tensor):
            sides = [part.stop - part.start for part in place.share]
            pixels = interleaved(pixels, *sides[1:]) if self.mosaic else pixels
            answer = answer._replace(pixels=pixels.reshape(-1, *sides))
        # An estimated kernel is not kept there, and its series is held in memory anyway.
        if on_disk or (self.is_large and len(self.places) > 1 and not self.job.estimates_kernel):
            answer = self.work.keep(number, answer)
        self.answers[number] = answer

    def result(self) -> Source:
        """The whole source, with the answers in place of the pixels that they are for."""
        numbers = defaultdict(list)
        for number, place in enumerate(self.places):
            depths = range(place.share[0].start, place.share[0].stop)
            for channel, z in itertools.product(place.channels, depths):
                numbers[place.image, place.time, channel, z].append(number)

        def read(index: int, time: int, channels: range, *parts: slice) -> Tensor:
            image = self.source.images[index]
            spans = channels, *(range(n)[p] for n, p in zip(image.shape[2:], parts, strict=True))
            own = {n for c in channels for z in spans[1] for n in numbers[index, time, c, z]}
            done = [n for n in own if self.answers[n].pixels is not None]
            if len(done) < len(own) or not all(
                numbers[index, time, c, spans[1][0]] for c in channels
            ):
                window = image.read(time, channels, *parts).clone()
            elif len(done) == 1 and self._spans(done[0]) == spans:  # spares a photograph its copy
                return self.answers[done[0]].sliceable()[:]
            else:
                window = torch.zeros([len(span) for span in spans])
            for number in done:
                corner, sides = zip(*((s.start, len(s)) for s in self._spans(number)), strict=True)
                paste(
                    window, [s.start for s in spans], self.answers[number].sliceable, corner, sides
                )
            return window

        images = (replace(each, read=partial(read, n)) for n, each in enumerate(self.source.images))
        return replace(self.source, images=tuple(images))

    def _spans(self, number: int) -> tuple[range, ...]:
        place = self.places[number]
        return place.channels, *(range(part.start, part.stop) for part in place.share)

    def _observed(self, place: Place, parts: Iterable[slice]) -> Tensor:
        image, channels = self.source.images[place.image], place.channels
        spatial = place.spatial(parts)
        pixels = image.read(place.time, channels, *spatial)
        if image.sample_type.kind == "f" and place.block is None:
            self.not_finite += pixels.numel() - int(pixels.isfinite().count_nonzero())
        if self._mask:
            pixels = pixels.where(self._mask.part(image, place.time, channels, *spatial), math.nan)
        return pixels if place.flat is None else pixels.squeeze(1 + place.flat)

    def _for(self, place: Place) -> Estimates:
        """The blocks of one page or stack follow each other."""
        key = place.image, place.time, place.channels, place.whole
        known, estimates = self._estimated
        if estimates is None or known != key:
            assert place.block is not None
            estimates = place.block[0].estimates(lambda parts: self._observed(place, parts)[0])
            self._estimated = key, estimates
        return estimates

    def _places(self, number: int, blur: Blur) -> Iterator[Place]:
        job, image, picture = self.job, self.source.images[number], self.source.picture
        times, count, depth, height, width = image.shape
        kernel = blur.kernel_for(Subject.of(image, picture, self.mosaic, blur))
        self.notes += kernel.notes
        flat = 1 if kernel.is_a_section else 0 if len(kernel.sides) == 2 else None
        if flat != 0 and len(self.source.images) > 1 and picture.pages and not picture.series:
            raise ValueError(
                "its pages differ in size or type, so it is no stack. Use a 2-D kernel."
            )
        sides = tuple(side for axis, side in enumerate(image.shape[2:]) if axis != flat)
        kernel.check_size([-(-side // 2) for side in sides] if self.mosaic else sides)
        light = _light(job, picture, image, is_stack=flat != 0)
        together = 3 if job.colour and count == 3 else image.samples
        is_too_large = math.prod(sides) > job.max_pixels
        is_cut = is_too_large or (self.is_large and light == "linear" and together == 1)
        is_cut &= not (job.estimates_kernel or self.mosaic or light == "srgb")
        if is_too_large and not is_cut:
            check_pixel_count(self.task.source, math.prod(sides), job.max_pixels)
        together, region = 1 if is_cut else together, job.region
        if region and flat == 1:
            region = region[0], 0, region[2], depth
        for first in sorted(set(range(0, count, together)) - kernel.copied):
            channels, series = range(first, first + together), None
            if job.estimates_kernel and times * count > together:
                series = self, number, first if times > 1 else None
            colour = _colour(job, picture, image)
            own = kernel if self.mosaic else kernel.for_channels(channels)
            settings = Settings(own, light, colour, image.white, region, series)
            blocks = _blocks(job, sides, settings) if is_cut else None
            for time, z in itertools.product(range(times), range(depth) if flat == 0 else [None]):
                slices = slice(0, depth) if z is None else slice(z, z + 1)
                whole, share = (
                    (slices, slice(0, height), slice(0, width)),
                    (slices, *self.regions[number]),
                )
                place = Place(number, time, channels, whole, share, flat, settings)
                if blocks is None:
                    yield place
                    continue
                for window in blocks.windows([p for n, p in enumerate(share) if n != flat]):
                    yield place._replace(
                        share=place.spatial(window.keep[2:]), block=(blocks, window)
                    )

    def _notes_on_pieces(self) -> Iterator[str]:
        pages, first, kernel = (
            self.source.picture.pages,
            self.places[0],
            self.places[0].settings.kernel,
        )
        stacks = len({(each.image, each.time, each.channels) for each in self.places})
        if first.flat != 0 and first.whole[0].stop == 1:
            yield "taken as one slice of a stack, since the kernel is 3-D"
        elif len(pages) > 1:
            named = " as one stack" if stacks == 1 else f" as {stacks} stacks"
            yield f"{len(pages)} pages{named * (first.flat != 0)}"
        if any(place.block for place in self.places):
            yield f"restored in {len(self.places)} blocks, each certified by itself"
        if self.job.kernel and pages and pages[0].metadata.was_turned and kernel.is_asymmetric:
            yield (
                "turned upright by its EXIF orientation before the kernel was applied: "
                "a kernel measured on the sensor needs the same rotation"
            )


def _blocks(job: DeblurJob, sides: tuple[int, ...], settings: Settings) -> Blocks | None:
    """None if one would hold it all."""
    kernel = settings.kernel.for_deblur
    blocks = Blocks(
        sides,
        kernel[0, 0] if isinstance(kernel, Tensor) else kernel,
        block=job.tile,
        **job.options_in(settings.white),
    )
    return blocks if blocks.steps != list(sides) else None


def _light(job: DeblurJob, picture: Picture, image: Image, is_stack: bool) -> Light:
    """What the file settles. A display profile alone does not: software blurs stored values."""
    if job.light != "auto" or (job.gain, job.offset, job.read_noise) != (None, None, None):
        return job.light
    if is_stack or picture.light == "linear" or states_another_curve(picture.pages[0].metadata):
        return "linear"
    if picture.light == "srgb":
        return "srgb" if _is_from_a_camera(picture) and image.sample_type.kind == "u" else "auto"
    return "linear" if image.samples != 3 and image.sample_type.itemsize > 1 else "auto"


def _colour(job: DeblurJob, picture: Picture, image: Image) -> bool | None:
    """An RGB file from anywhere but a camera may hold three dyes, so its pixels have to tell."""
    if job.colour is not None or image.samples != 3 or not picture.pages:
        return job.colour
    if picture.pages[0].tiff.photometric == "minisblack":
        return False
    return _is_from_a_camera(picture) or None


def _is_from_a_camera(picture: Picture) -> bool:
    has_exif = picture.light == "srgb" and bool(picture.pages[0].metadata.exif)
    return has_exif or picture.format == "raw"
