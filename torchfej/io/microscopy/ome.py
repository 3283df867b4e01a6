"""OME-XML, in a TIFF or beside a Zarr image."""

import math
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchfej.io.image import AXES, Acquisition, Channel, Image, positive, typical_step
from torchfej.io.text import plain
from torchfej.io.units import nanometres, seconds

_IMMERSIONS = {"Air": 1.0, "Water": 1.33, "WaterDipping": 1.33, "Glycerol": 1.47, "Oil": 1.515}
# OME's name for each kind of microscope, and how other formats spell it. The first found counts.
_MODES = {
    "STED": ("sted",),
    "MultiPhotonMicroscopy": ("multiphoton",),
    "SPIM": ("spim", "lightsheet", "light sheet"),
    "LaserScanningConfocalMicroscopy": ("confocal",),
}


def mode_of(channel: Channel) -> str | None:
    """None stands for wide-field."""
    stated = channel.mode.lower()
    return next((name for name, words in _MODES.items() if any(w in stated for w in words)), None)


def acquisition_in(root: Element, image: Element) -> Acquisition:
    pixels, plane, settings = (
        next(image.iterfind(f".//{{*}}{name}"), Element(name))
        for name in ("Pixels", "Plane", "ObjectiveSettings")
    )
    lenses = root.findall(".//{*}Objective")
    used = [each for each in lenses if each.get("ID") == settings.get("ID") or len(lenses) == 1]
    lens = used[0].attrib if used else {}
    z, y, x = sizes = [_length(pixels, f"PhysicalSize{axis}", "um") for axis in "ZYX"]
    corner = (
        math.copysign(place / size, float(plane.get(f"Position{axis}", 0))) if size and place else 0
        for axis, size in zip("ZYX", sizes, strict=True)
        for place in [_length(plane, f"Position{axis}", "no unit")]
    )
    firsts = pixels.iterfind("{*}Plane[@TheC='0'][@TheZ='0']")
    unit = seconds(1, plane.get("DeltaTUnit", "s")) or 0
    return Acquisition(
        image.get("Name", ""),
        tuple(map(_channel, pixels.iterfind("{*}Channel"))),
        positive(lens.get("LensNA")),
        positive(settings.get("RefractiveIndex")) or _IMMERSIONS.get(lens.get("Immersion", "")),
        (z, y, x),
        seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
        or typical_step([float(each.get("DeltaT", 0)) for each in firsts], unit),
        origin=(0, 0, *corner),
    )


def ome_xml(image: Image, sample_type: np.dtype) -> str:
    """For a TIFF whose pages are the image's planes, in the order of `AXES`."""
    about, planes, xml = image.about, math.prod(image.shape[:3]), tifffile.OmeXml()
    stated: dict[str, Any] = {"Name": plain(about.name), "TimeIncrement": about.interval}
    places: dict[str, Any] = {}
    for axis, size, first in zip("ZYX", about.voxel_size, about.origin[2:], strict=True):
        stated[f"PhysicalSize{axis}"] = size and size / 1e3
        if size and first:
            steps = np.arange(planes) % image.shape[2] * (axis == "Z")
            places[f"Position{axis}"] = ((first + steps) * size / 1e3).tolist()
            places[f"Position{axis}Unit"] = ["\N{MICRO SIGN}m"] * planes
    stated |= {"Channel": list(map(_attributes, image.channels)), "Plane": places}
    stored = planes, 1, 1, image.shape[3], image.shape[4], 1
    xml.addimage(sample_type, image.shape, stored, axes=AXES, **_known(stated))
    text = xml.tostring(declaration=True)
    if about.aperture is None:
        return text
    # tifffile describes the pixels and their channels, but no instrument.
    lens = f'<Objective ID="Objective:0" LensNA="{about.aperture}"/>'
    index = f' RefractiveIndex="{about.immersion_index}"' * bool(about.immersion_index)
    text = text.replace("<Image ", f'<Instrument ID="Instrument:0">{lens}</Instrument><Image ', 1)
    settings = f'<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"{index}/>'
    return text.replace("<Pixels ", f"{settings}<Pixels ", 1)


def _length(element: Element, name: str, usual_unit: str) -> float | None:
    return nanometres(element.get(name), element.get(f"{name}Unit", usual_unit))


def _channel(element: Element) -> Channel:
    is_fluorescent = element.get("ContrastMethod", "Fluorescence") == "Fluorescence"
    return Channel(
        element.get("Name"),
        _length(element, "EmissionWavelength", "nm") if is_fluorescent else None,
        _length(element, "ExcitationWavelength", "nm"),
        element.get("AcquisitionMode", ""),
    )


def _attributes(channel: Channel) -> dict[str, Any]:
    light = {"EmissionWavelength": channel.emission, "ExcitationWavelength": channel.excitation}
    return _known({"Name": plain(channel.name or ""), "AcquisitionMode": mode_of(channel), **light})


def _known(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value}
