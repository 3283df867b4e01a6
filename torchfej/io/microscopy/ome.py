"""OME-XML, in a TIFF or beside a Zarr image."""

from dataclasses import replace
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from torchfej.io.microscopy.volume import Channel, Objective, Volume, positive
from torchfej.io.tiff.layout import nanometres

_IMMERSIONS = {"Air": 1.0, "Water": 1.33, "WaterDipping": 1.33, "Glycerol": 1.47, "Oil": 1.515}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}


def as_described(volume: Volume, xml: str, number: int) -> Volume:
    """With what the text says of the image of this number."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    if number >= len(images) or (pixels := images[number].find("{*}Pixels")) is None:
        return volume
    z, y, x = (_length(pixels, f"PhysicalSize{axis}", "um") for axis in "ZYX")
    interval = positive(
        pixels.get("TimeIncrement"), _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    )
    return replace(
        volume,
        name=images[number].get("Name") or volume.name,
        channels=tuple(map(_channel, pixels.iterfind("{*}Channel"))) or volume.channels,
        objective=_objective(root, images[number]),
        voxel_size=volume.voxel_size if any(volume.voxel_size) else (z, y, x),
        interval=volume.interval or interval,
    )


def with_objective(xml: str, objective: Objective) -> str:
    """tifffile describes the pixels and their channels, but no instrument."""
    if objective.aperture is None:
        return xml
    lens = f'<Objective ID="Objective:0" LensNA={quoteattr(str(objective.aperture))}/>'
    index = f' RefractiveIndex="{objective.immersion_index}"' * bool(objective.immersion_index)
    xml = xml.replace("<Image ", f'<Instrument ID="Instrument:0">{lens}</Instrument><Image ', 1)
    settings = f'<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0"{index}/>'
    return xml.replace("<Pixels ", f"{settings}<Pixels ", 1)


def _length(element: ElementTree.Element, name: str, usual_unit: str) -> float | None:
    return nanometres(element.get(name), element.get(f"{name}Unit", usual_unit))


def _channel(element: ElementTree.Element) -> Channel:
    is_fluorescent = element.get("ContrastMethod", "Fluorescence") == "Fluorescence"
    return Channel(
        element.get("Name"),
        _length(element, "EmissionWavelength", "nm") if is_fluorescent else None,
        _length(element, "ExcitationWavelength", "nm"),
        "Confocal" in element.get("AcquisitionMode", ""),
    )


def _objective(root: ElementTree.Element, image: ElementTree.Element) -> Objective:
    settings, lenses = image.find("{*}ObjectiveSettings"), root.findall(".//{*}Objective")
    stated = {} if settings is None else settings.attrib
    used = [each for each in lenses if each.get("ID") == stated.get("ID") or len(lenses) == 1]
    lens = used[0].attrib if used else {}
    index = positive(stated.get("RefractiveIndex")) or _IMMERSIONS.get(lens.get("Immersion", ""))
    return Objective(positive(lens.get("LensNA")), index)
