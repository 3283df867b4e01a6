"""The smallest files of Leica's and Zeiss's formats, and OME-Zarr by another writer."""

import struct

import numpy as np
import tifffile
from scipy import ndimage


def beads(shape=(8, 40, 48), seed=0):
    """Counts of a few blurred points over a camera's offset."""
    rng = np.random.default_rng(seed)
    light = 30.0 + 8000 * (rng.random(shape) < 0.001)
    return (rng.poisson(ndimage.gaussian_filter(light, 1.0)) + 100).astype("u2")


def counts(image):
    """All of an opened image as `(T, C, Z, Y, X)`, in the file's own units."""
    times, channels = map(range, image.shape[:2])
    values = np.stack([image.read(time, channels, *[slice(None)] * 3) for time in times])
    return values if image.white == 1 else np.rint(values * image.white)


def write_ome_set(folder, channels):
    """One image, with each of its 16-bit channels in a file of its own."""
    folder.mkdir()
    count, height, width = channels.shape
    described = "".join(f'<Channel ID="Channel:0:{c}" Name="dye {c}"/>' for c in range(count))
    places = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(count)
    )
    for c, plane in enumerate(channels):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{c}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            f'DimensionOrder="XYCZT" SizeX="{width}" SizeY="{height}" SizeC="{count}" SizeZ="1" '
            f'SizeT="1">{described}{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / f"c{c}.ome.tif", plane, description=xml, metadata=None)


def write_lif(path, images, third=3, settings="", more=""):
    """``images`` are 16-bit (C, Z, Y, X). The first detector has a band, and the second none.

    ``third`` is the format's number for the axis before Y, and ``more`` any further element.
    """
    elements, blocks = "", b""
    for number, (name, pixels) in enumerate(images.items()):
        strides, block = pixels.strides, f"MemBlock_{number}"
        is_bgr = strides[0] == 2  # the colours of a pixel follow each other
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{(3 - c) * is_bgr}" '
            'Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" '
            f'BytesInc="{c * strides[0]}" BitInc="0"/>'
            for c in range(len(pixels))
        )
        axes = "".join(
            f'<DimensionDescription DimID="{third if n == 3 else n}" '
            f'NumberOfElements="{pixels.shape[-n]}" Origin="0" '
            f'Length="{step * (pixels.shape[-n] - 1)}" Unit="m" BitInc="0" '
            f'BytesInc="{strides[-n]}"/>'
            for n, step in ((1, 1e-7), (2, 1e-7), (3, 3e-7))
        )
        elements += (
            f'<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription>'
            f"<Channels>{channels}</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
            '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition '
            f'NumericalAperture="1.2" RefractionIndex="1.33" PinholeAiry="0.8" {settings}><Spectro>'
            '<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="GFP"/></Spectro>'
            '<DetectorList><Detector Name="PMT" Channel="1" IsActive="1"/>'
            '<Detector Name="Trans" Channel="100" IsActive="1"/></DetectorList>'
            "</ATLConfocalSettingDefinition></Attachment></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{block}"/><Children/></Element>'
        )
        head = struct.pack("<BQBI", 0x2A, pixels.nbytes, 0x2A, len(block))
        head += block.encode("utf-16-le")
        blocks += struct.pack("<II", 0x70, len(head)) + head + pixels.ravel("K").tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Data><Experiment/></Data>'
        f'<Memory Size="0" MemoryBlockID="none"/><Children>{elements}{more}</Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)


def write_czi(path, tiles, times="", mode="WideField"):
    """A tile has ``pixels``, and perhaps its place along any axis, its size on the stage as
    ``sides``, and its ``data`` under a ``compression``.
    """

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    def entry(position, tile):
        pixels = tile["pixels"]
        sides = zip("YX", tile.get("sides", pixels.shape), pixels.shape, strict=False)
        axes = [*reversed(list(sides)), *((axis, 1, 1) for axis in "ZCTS")]
        kind = pixels.itemsize - 1 + 3 * (pixels.ndim == 3)
        fixed = b"DV", kind, position, 0, tile.get("compression", 0), 0, 0, b"", len(axes)
        return struct.pack("<2siqiiBB4si", *fixed) + b"".join(
            struct.pack("<4siifi", axis.encode(), tile.get(axis, 0), size, 0, stored)
            for axis, size, stored in axes
        )

    content, entries = b"", b""
    for tile in tiles:
        entries += (own := entry(544 + len(content), tile))
        data = bytes(tile.get("data", tile["pixels"].tobytes()))
        head = struct.pack("<iiq", 0, 0, len(data)) + own
        content += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + data)
    distances = (("X", 1e-7), ("Y", 1e-7), ("Z", 3e-7))
    xml = (
        f"<ImageDocument><Metadata><Information><Image><Dimensions>{times}<Channels>"
        '<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength>'
        f"<AcquisitionMode>{mode}</AcquisitionMode></Channel>"
        "</Channels></Dimensions></Image><Instrument><Objectives><Objective><LensNA>1.4</LensNA>"
        "<ImmersionRefractiveIndex>1.518</ImmersionRefractiveIndex></Objective></Objectives>"
        "</Instrument></Information><Scaling><Items>"
        + "".join(f'<Distance Id="{a}"><Value>{v}</Value></Distance>' for a, v in distances)
        + "</Items></Scaling></Metadata></ImageDocument>"
    ).encode()
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    start = 544 + len(content)
    head = struct.pack(
        "<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, start + len(metadata), start, 0, 0
    )
    path.write_bytes(
        segment(b"ZISRAWFILE", head.ljust(512, b"\0")) + content + metadata + directory
    )


def write_zarr(path, pixels, version):
    import ngff_zarr

    image = ngff_zarr.to_ngff_image(
        np.ascontiguousarray(pixels),
        ["z", "y", "x"],
        {"z": 0.3, "y": 0.1, "x": 0.1},
        axes_units=dict.fromkeys("zyx", "micrometer"),
    )
    ngff_zarr.to_ngff_zarr(path, ngff_zarr.to_multiscales(image, [], chunks=32), version=version)


def write_store(path, pixels, axes, moves=None, **more):
    """OME-Zarr 0.4 by hand. ``axes`` are (name, type, unit), and ``more`` joins the multiscale."""
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=2)
    level = {"path": "0", "coordinateTransformations": moves or []}
    named = [dict(zip(("name", "type", "unit"), axis, strict=False)) for axis in axes]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": named, "datasets": [level], **more}]
    group.create_array("0", data=pixels)
    return group
