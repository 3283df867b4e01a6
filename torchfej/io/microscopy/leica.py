"""Leica's LIF."""

import tempfile
from collections.abc import Iterator
from functools import cache, partial
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from torchfej.io.errors import Caution, Reading
from torchfej.io.image import Acquisition, Channel, Image, images_in, positive

# A dye emits most near the short end of a wide detection band: at most this far in, in nanometres.
_INTO_THE_BAND = 25
_AXES = {"M": "P", "\N{GREEK SMALL LETTER LAMDA}": "E", "\N{GREEK CAPITAL LETTER LAMDA}": "E"}


def read_lif(reading: Reading) -> Iterator[Image]:
    for image in reading.enter_context(liffile.LifFile(reading.path)).images:
        if image.is_flim:
            note = f"{image.name} was left out: it holds photon arrival times"
            reading.notes.append(Caution(note))
        else:
            yield from _images(image)


def _images(image: Any) -> Iterator[Image]:
    z, y, x = (_step(image, axis, 1e9) for axis in "ZYX")
    found = (
        image.xml_element.find(f".//ATL{kind}SettingDefinition") for kind in ("Confocal", "Camera")
    )
    settings = next((each for each in found if each is not None), Element("none"))
    about = Acquisition(
        image.path,
        tuple(_channels(image.xml_element, settings)),
        positive(settings.get("NumericalAperture")),
        positive(settings.get("RefractionIndex")),
        (z, y, x),
        _step(image, "T", 1),
    )
    # Mapped anew for each window, so that what has been read does not stay in memory.
    mapped = partial(image.asarray, out="memmap")
    if "S" in image.dims:  # liffile puts the colours in order in place, so it needs a copy
        mapped = cache(partial(image.asarray, out=f"memmap:{tempfile.gettempdir()}"))  # type: ignore[assignment]
    else:
        mapped()  # which fails now, and not hours later, if the file is cut off
    axes = "".join(_AXES.get(name[0], name[0]) for name in image.dims)
    return images_in(lambda index: mapped()[index], image.shape, image.dtype, axes, about)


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
        stated = settings.attrib | scan.attrib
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
            # An Airy unit grows with the wavelength, and the file counts those of one for all.
            reference = positive(stated.get("EmissionWavelengthForPinholeAiryCalculation"))
            ratio = reference / emission if reference and emission else 1
            name, pinhole = band.get("DyeName") or detector.get("Name"), stated.get("PinholeAiry")
            yield Channel(name, emission, None, _mode(scan), positive(pinhole, ratio))


def _mode(scan: Element) -> str:
    if scan.get("IsSTEDActive") == "1":
        return "STED"
    lasers = scan.iterfind(".//LaserLineSetting")
    used = [each for each in lasers if positive(each.get("IntensityDev"))]
    is_infrared = used and all(float(each.get("LaserLine", 0)) > 800 for each in used)
    return "multiphoton" if is_infrared else "confocal"
