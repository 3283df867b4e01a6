"""Nikon's ND2."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import nd2

from torchfej.io.microscopy.volume import Channel, Objective, Pixels, Volume, lettered, positive


def volumes_in(path: Path, stack: ExitStack) -> Iterator[Volume]:
    file = stack.enter_context(nd2.ND2File(path))
    pixels = Pixels(file.to_dask(), lettered(list(file.sizes), list(file.sizes.values())))
    described = getattr(file.metadata, "channels", None) or []
    if not described:  # as in the format's first version
        yield Volume(path.stem, pixels)
        return
    microscope, volume = described[0].microscope, described[0].volume
    pairs = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (positive(micrometres, 1e3) if is_known else None for micrometres, is_known in pairs)
    objective = Objective(
        positive(microscope.objectiveNumericalAperture),
        positive(microscope.immersionRefractiveIndex),
    )
    channels = tuple(map(_channel, described))
    yield Volume(path.stem, pixels, channels, objective, (z, y, x), _interval(file))


def _channel(described: Any) -> Channel:
    channel, microscope = described.channel, described.microscope
    modes = " ".join(microscope.modalityFlags).lower()
    emission = None if "brightfield" in modes else positive(channel.emissionLambdaNm)
    pinhole = None
    with suppress(TypeError, ZeroDivisionError):
        airy_unit = 1.22e-3 * emission / microscope.objectiveNumericalAperture  # type: ignore[operator]
        pinhole = positive(
            microscope.pinholeDiameterUm / microscope.objectiveMagnification / airy_unit
        )
    excitation = positive(channel.excitationLambdaNm)
    return Channel(channel.name, emission, excitation, "confocal" in modes, pinhole)


def _interval(file: Any) -> float | None:
    loops = (loop.parameters for loop in file.experiment if loop.type == "TimeLoop")
    if (loop := next(loops, None)) is None:
        return None
    return positive(loop.periodMs, 1e-3) or positive(loop.periodDiff.avg, 1e-3)
