"""The smallest files of Leica's and Zeiss's formats, and OME-Zarr by another writer."""

import struct

import numpy as np


def write_lif(path, images):
    """``images`` are 16-bit (C, Z, Y, X). The first detector has a band, and the second none."""
    elements, blocks = "", b""
    for number, (name, pixels) in enumerate(images.items()):
        strides, block = pixels.strides, f"MemBlock_{number}"
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" '
            f'BytesInc="{c * strides[0]}" BitInc="0"/>'
            for c in range(len(pixels))
        )
        axes = "".join(
            f'<DimensionDescription DimID="{n}" NumberOfElements="{pixels.shape[-n]}" Origin="0" '
            f'Length="{step * (pixels.shape[-n] - 1)}" Unit="m" BitInc="0" '
            f'BytesInc="{strides[-n]}"/>'
            for n, step in ((1, 1e-7), (2, 1e-7), (3, 3e-7))
        )
        elements += (
            f'<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription>'
            f"<Channels>{channels}</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
            '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition '
            'NumericalAperture="1.2" RefractionIndex="1.33" PinholeAiry="0.8"><Spectro>'
            '<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="GFP"/></Spectro>'
            '<DetectorList><Detector Name="PMT" Channel="1" IsActive="1"/>'
            '<Detector Name="Trans" Channel="100" IsActive="1"/></DetectorList>'
            "</ATLConfocalSettingDefinition></Attachment></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{block}"/><Children/></Element>'
        )
        head = struct.pack("<BQBI", 0x2A, pixels.nbytes, 0x2A, len(block))
        head += block.encode("utf-16-le")
        blocks += struct.pack("<II", 0x70, len(head)) + head + pixels.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Data><Experiment/></Data>'
        f'<Memory Size="0" MemoryBlockID="none"/><Children>{elements}</Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)


def write_czi(path, tiles):
    """``tiles`` are (scene, z, top, left, 16-bit plane), of one channel."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    def entry(position, scene, z, top, left, plane):
        axes = [(b"X", left, plane.shape[1]), (b"Y", top, plane.shape[0])]
        axes += [(b"Z", z, 1), (b"C", 0, 1), (b"S", scene, 1)]
        fixed = struct.pack("<2siqiiBB4si", b"DV", 1, position, 0, 0, 0, 0, b"", len(axes))
        return fixed + b"".join(struct.pack("<4siifi", a, at, n, 0, n) for a, at, n in axes)

    content, entries = b"", b""
    for tile in tiles:
        entries += (own := entry(544 + len(content), *tile))
        head = struct.pack("<iiq", 0, 0, tile[-1].nbytes) + own
        content += segment(b"ZISRAWSUBBLOCK", head.ljust(256, b"\0") + tile[-1].tobytes())
    distances = (("X", 1e-7), ("Y", 1e-7), ("Z", 3e-7))
    xml = (
        "<ImageDocument><Metadata><Information><Image><Dimensions><Channels>"
        '<Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength></Channel>'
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
