"""Nikon's ND2."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import nd2

from torchfej.io.errors import Reading
from torchfej.io.image import Acquisition, Channel, Image, images_in, positive


def read_nd2(reading: Reading) -> Iterator[Image]:
    file = reading.enter_context(nd2.ND2File(reading.path))
    about, array = Acquisition(reading.path.stem, interval=_interval(file)), file.to_dask()
    if described := getattr(file.metadata, "channels", None):  # the first version has none
        microscope, volume = described[0].microscope, described[0].volume
        pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
        x, y, z = (positive(microns, 1e3) if is_known else None for microns, is_known in pairs)
        about = about._replace(
            channels=tuple(map(_channel, described)),
            aperture=positive(microscope.objectiveNumericalAperture),
            immersion_index=positive(microscope.immersionRefractiveIndex),
            voxel_size=(z, y, x),
        )
    return images_in(array.__getitem__, array.shape, array.dtype, "".join(file.sizes), about)


def _channel(described: Any) -> Channel:
    channel, microscope = described.channel, described.microscope
    mode = " ".join(microscope.modalityFlags)
    emission = None if "brightfield" in mode else positive(channel.emissionLambdaNm)
    pinhole = None
    with suppress(TypeError, ZeroDivisionError):
        airy_unit = 1.22e-3 * emission / microscope.objectiveNumericalAperture  # type: ignore[operator]
        pinhole = positive(
            microscope.pinholeDiameterUm / microscope.objectiveMagnification / airy_unit
        )
    return Channel(channel.name, emission, positive(channel.excitationLambdaNm), mode, pinhole)


def _interval(file: Any) -> float | None:
    """A series may have several phases, and has one interval only if they agree on it."""
    loops = [loop.parameters for loop in file.experiment if loop.type.endswith("TimeLoop")]
    phases = [phase for loop in loops for phase in getattr(loop, "periods", [loop])]
    periods = [positive(phase.periodMs) or positive(phase.periodDiff.avg) or 0 for phase in phases]
    is_even = periods and max(periods) < 1.05 * min(periods)
    return periods[0] / 1e3 if is_even else None
