"""Leica's LIF."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from torchfej.io.microscopy.volume import (
    Channel,
    Mapped,
    Objective,
    Pixels,
    Volume,
    lettered,
    positive,
)

# A dye emits most near the short end of a wide detection band: at most this far in, in nanometres.
_INTO_THE_BAND = 25


def volumes_in(path: Path, stack: ExitStack) -> Iterator[Volume]:
    for image in stack.enter_context(liffile.LifFile(path)).images:
        if image.is_flim:
            raise ValueError("it holds photon arrival times")
        z, y, x = (_step(image, axis, 1e9) for axis in "ZYX")
        found = (
            image.xml_element.find(f".//ATL{kind}SettingDefinition")
            for kind in ("Confocal", "Camera")
        )
        settings = next((each for each in found if each is not None), Element("none"))
        objective = Objective(
            positive(settings.get("NumericalAperture")), positive(settings.get("RefractionIndex"))
        )
        pixels = Pixels(Mapped(image), lettered(image.dims, image.shape))
        channels = tuple(_channels(image.xml_element, settings))
        yield Volume(image.path, pixels, channels, objective, (z, y, x), _step(image, "T", 1))


def _step(image: Any, axis: str, factor: float) -> float | None:
    places = image.coords.get(axis, ())
    return positive(places[1] - places[0], factor) if len(places) > 1 else None


def _channels(image: Element, settings: Element) -> Iterator[Channel]:
    """A camera's filter sets, or the detectors that were on in each scan of a sequence."""
    for each in settings.iterfind(".//WideFieldChannelInfo"):
        is_fluorescent = "FLUO" in each.get("ContrastingMethodName", "FLUO").upper()
        emission = positive(each.get("EmissionWavelength")) if is_fluorescent else None
        yield Channel(each.get("UserDefName") or each.get("FluoCubeName"), emission)
    scans = image.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    for scan in scans or [settings]:
        for detector in scan.iterfind(".//Detector[@IsActive='1']"):
            bands = (
                band
                for source in (scan, settings)
                for band in source.iterfind(".//MultiBand")
                if band.get("Channel") == detector.get("Channel")
            )
            if (band := next(bands, None)) is None:  # transmitted light
                yield Channel(detector.get("Name"))
                continue
            short, long = (float(band.get(end, 0)) for end in ("LeftWorld", "RightWorld"))
            emission = positive(short + min((long - short) / 2, _INTO_THE_BAND))
            name = band.get("DyeName") or detector.get("Name")
            yield Channel(name, emission, None, True, positive(settings.get("PinholeAiry")))
