"""How an image is cut into pieces: pages, stacks, or blocks of either if that is too large."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchfej.app.config.deblur import DeblurJob
from torchfej.app.files.kernel import Kernel
from torchfej.core.windows import Window
from torchfej.estimates.sensor import Light
from torchfej.imaging.arguments import region_of
from torchfej.imaging.blocks import Blocks
from torchfej.io.errors import check_pixel_count
from torchfej.io.image import Image
from torchfej.io.light import stated_curve
from torchfej.io.picture import Picture
from torchfej.io.source import Source
from torchfej.operators.varying import VaryingBlur


class Settings(NamedTuple):
    """What `deblur` is told of a piece, beside the job's own. Equal ones share a batch.

    Attributes:
        white: The file's own value that a pixel of 1 stands for.
        series: Shared by frames or channels of one field, which share the estimate of their blur.
    """

    kernel: Kernel
    light: Light
    colour: bool | None
    white: float
    region: tuple[int, int, int, int] | None
    series: object = None
    value_range: tuple[float, float] | None = None


class Place(NamedTuple):
    """Where a piece lies in one of a file's images.

    Attributes:
        whole: The slices, rows and columns of its page or stack.
        share: Those that its answer covers.
    """

    image: Image
    time: int
    channels: range
    whole: tuple[slice, ...]
    share: tuple[slice, ...]
    settings: Settings
    block: tuple[Blocks, Window] | None = None

    @property
    def spans(self) -> tuple[range, ...]:
        """Of its answer, along channels, slices, rows and columns."""
        return self.channels, *(range(part.start, part.stop) for part in self.share)

    def spatial(self, parts: Iterable[slice]) -> tuple[slice, ...]:
        """Slices, rows and columns from parts along the kernel's axes."""
        own = dict(zip(self.settings.kernel.axes, parts, strict=True))
        return tuple(own.get(axis, whole) for axis, whole in enumerate(self.whole))


def places_in(
    source: Source, image: Image, kernel: Kernel, job: DeblurJob, room: int | None, is_large: bool
) -> Iterator[Place]:
    """Those of one image. One that `is_large` is cut wherever that changes nothing.

    `room` is as for `Blocks`, or None if the image must stay whole.
    """
    picture, (times, count, depth, height, width) = source.picture, image.shape
    sides = tuple(image.shape[2 + axis] for axis in kernel.axes)
    light = _light(job, picture, image, is_stack=0 in kernel.axes)
    together = 3 if job.colour and count == 3 else image.samples
    # Blocks are grey and linear, which a colour picture is only if nothing else will do.
    is_cut = light != "srgb" and math.prod(sides) > job.max_pixels
    is_cut |= is_large and light == "linear" and together == 1
    is_cut &= room is not None
    if is_cut:
        together = 1
    else:
        check_pixel_count(source.path, math.prod(sides), job.max_pixels)
    lateral, region = region_of(job.region, (height, width)), job.region
    if region and kernel.is_a_section:
        region = region[0], 0, region[2], depth
    colour = _colour(job, picture) if together == 3 else None
    stacks = [slice(0, depth)] if 0 in kernel.axes else [slice(z, z + 1) for z in range(depth)]

    for first in sorted(set(range(0, count, together)) - set(kernel.copied)):
        channels, series = range(first, first + together), None
        if job.estimates_kernel and times * count > together:
            series = image, first if times > 1 else None
        own = kernel.for_channels(channels) if count > together else kernel
        settings = Settings(own, light, colour, image.white, region, series)
        blocks = _blocks(job, sides, settings, room or 0) if is_cut else None
        for time, slices in itertools.product(range(times), stacks):
            whole = slices, slice(0, height), slice(0, width)
            place = Place(image, time, channels, whole, (slices, *lateral), settings)
            if blocks is None:
                yield place
                continue
            for window in blocks.windows([place.share[axis] for axis in kernel.axes]):
                yield place._replace(share=place.spatial(window.keep[2:]), block=(blocks, window))


def _blocks(job: DeblurJob, sides: tuple[int, ...], settings: Settings, room: int) -> Blocks | None:
    """None if one would hold it all."""
    kernel = settings.kernel
    blur = kernel.weights[0] if kernel.grid is None else VaryingBlur(kernel.grid)
    blocks = Blocks(sides, blur, block=job.tile, room=room, **job.options_in(settings.white))
    return blocks if blocks.steps != list(sides) else None


def _light(job: DeblurJob, picture: Picture, image: Image, is_stack: bool) -> Light:
    """What the file settles. A display profile alone does not: software blurs stored values."""
    if job.light != "auto":
        return job.light
    if is_stack or picture.light == "linear" or stated_curve(picture.pages[0].metadata) == "other":
        return "linear"
    if picture.light == "srgb":
        is_counted = (job.gain, job.offset, job.read_noise) != (None, None, None)
        is_a_photograph = _is_from_a_camera(picture) and image.sample_type.kind == "u"
        return "srgb" if is_a_photograph and not is_counted else "auto"
    return "linear" if image.samples != 3 and image.sample_type.itemsize > 1 else "auto"


def _colour(job: DeblurJob, picture: Picture) -> bool | None:
    """An RGB file from anywhere but a camera may hold three dyes, so its pixels have to tell."""
    if job.colour is not None or not picture.pages:
        return job.colour
    if picture.pages[0].tiff.photometric == "minisblack":
        return False
    return _is_from_a_camera(picture) or None


def _is_from_a_camera(picture: Picture) -> bool:
    has_exif = picture.light == "srgb" and bool(picture.pages[0].metadata.exif)
    return has_exif or picture.format == "raw"
