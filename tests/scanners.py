"""Small files in the formats of scanners and microscopes, most of which no library writes."""

import struct

import numpy as np
import tifffile


def write_scn(path, picture, corner):
    """A Leica slide whose scanned part, in two levels, starts at the pixel (x, y) of `corner`. A pixel is 500 nm."""
    rows, columns = picture.shape[:2]
    xml = f"""<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">
    <collection name="slide" sizeX="{(columns + 800) * 500}" sizeY="{(rows + 800) * 500}"><image name="main">
    <pixels sizeX="{columns}" sizeY="{rows}"><dimension sizeX="{columns}" sizeY="{rows}" r="0" ifd="0"/>
    <dimension sizeX="{columns // 2}" sizeY="{rows // 2}" r="1" ifd="1"/></pixels>
    <view sizeX="{columns * 500}" sizeY="{rows * 500}" offsetX="{corner[0] * 500}" offsetY="{corner[1] * 500}"/>
    <scanSettings><objectiveSettings><objective>20</objective></objectiveSettings><illuminationSettings>
    <illuminationSource>brightfield</illuminationSource></illuminationSettings></scanSettings></image></collection></scn>"""
    options = {"tile": (64, 64), "compression": "zlib", "metadata": None}
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        file.write(picture, description=xml, resolution=(20_000, 20_000), resolutionunit="CENTIMETER", **options)
        file.write(picture[::2, ::2], **options)


def write_svs(path, tiles, shape, side):
    """Aperio's JPEG 2000 in YCbCr, from its tiles' codestreams."""
    text = f"Aperio Image Library v11\r\n{shape[1]}x{shape[0]} ({side}x{side}) J2K/YUV16 Q=70|AppMag = 20|MPP = 0.499"
    options = {"tile": (side, side), "compression": 33003, "photometric": "rgb", "description": text, "metadata": None}
    tifffile.imwrite(path, iter(tiles), shape=shape, dtype="u1", **options)


def write_qptiff(path, planes, fields):
    """A page for each channel, with these fields of XML, and then a thumbnail. A pixel is 0.5 µm."""
    options = {"software": "PerkinElmer-QPI", "metadata": None, "resolution": (2e4, 2e4), "resolutionunit": 3}
    head = '<?xml version="1.0" encoding="utf-16"?>'
    with tifffile.TiffWriter(path) as file:
        for plane, own in zip(planes, fields, strict=True):
            text = f"{head}<PerkinElmer-QPI-ImageDescription>{own}</PerkinElmer-QPI-ImageDescription>"
            file.write(plane, description=text, tile=(32, 32), **options)
        file.write(np.zeros((20, 20, 3), np.uint8), **options)


def write_czi(path, scenes, names, microns):
    """Each scene is channels × z × rows × columns × samples, stored as two tiles, somewhere on the stage."""
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        for number, scene in enumerate(scenes):
            for channel, z in np.ndindex(scene.shape[:2]):
                for left, tile in ((0, scene[channel, z, :, :30]), (30, scene[channel, z, :, 30:])):
                    file.write(tile.copy(), (5000 * number - 700 + left, 90), {"C": channel, "Z": z}, scene=number)
        file.write_metadata(channel_names=dict(enumerate(names)), scale_x=microns * 1e-6, scale_y=microns * 1e-6)


def write_lif(path, images, dyes, microns):
    """`images` has z × channels × rows × columns of uint16 by name. One whose name is "Tiles" has tiles for z."""
    elements = []
    for number, (name, pixels) in enumerate(images.items()):
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
            f'Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" BytesInc="{k * pixels.strides[1]}" BitInc="0">'
            f"<ChannelProperty><Key>DyeName</Key><Value>Leica/{dye}</Value></ChannelProperty></ChannelDescription>"
            for k, dye in enumerate(dyes)
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{kind}" NumberOfElements="{pixels.shape[axis]}" Origin="0.01" Unit="m" '
            f'Length="{(pixels.shape[axis] - 1) * microns * 1e-6}" BytesInc="{pixels.strides[axis]}" BitInc="0"/>'
            for kind, axis in ((1, 3), (2, 2), (10 if name == "Tiles" else 3, 0))
        )
        elements.append(
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>'
            f"{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{''.join(elements)}</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for number, pixels in enumerate(images.values()):
        name = f"MemBlock_{number}"
        content += struct.pack("<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, pixels.nbytes, 0x2A, len(name))
        content += name.encode("utf-16-le") + pixels.tobytes()
    path.write_bytes(content)


def write_nd2(path, pixels, positions, names, microns):
    """`pixels` are positions × z × channels × rows × columns of uint16."""
    _, n_planes, n_channels, rows, columns = pixels.shape
    spectrum = {"m_ExcitationSpectrum": {"uiCount": 0}}
    planes = {
        f"a{k}": {"sDescription": name, "uiColor": 255, "pFluorescentProbe": spectrum} for k, name in enumerate(names)
    }
    z_loop = {"eType": 4, "uLoopPars": {"uiCount": n_planes, "dZStep": 2.0}}
    points = {f"i{k}": {"dPosName": name} for k, name in enumerate(positions)}
    attributes = {"uiWidth": columns, "uiHeight": rows, "uiWidthBytes": 2 * columns * n_channels, "uiComp": n_channels}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": len(positions) * n_planes}
    picture = {
        "bCalibrated": 1,
        "dCalibration": microns,
        "sPicturePlanes": {"uiCount": n_channels, "sPlaneNew": planes},
    }
    experiment = {"eType": 2, "uLoopPars": {"Points": points}, "ppNextLevelEx": {"i0": z_loop}}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        "ImageMetadataLV!": _variant("SLxExperiment", experiment),
    }
    for number, frame in enumerate(pixels.reshape(-1, n_channels, rows, columns)):
        chunks[f"ImageDataSeq|{number}!"] = bytes(8) + frame.transpose(1, 2, 0).tobytes()  # a time stamp comes first

    def chunk(name, data, room):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.encode().ljust(room, b"\0") + data

    content = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    places = b""
    for name, data in chunks.items():
        places += name.encode() + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data, 4072)
    places += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", places, 32))


def _variant(name, value):
    """Nikon's binary tree of named values."""
    kind = {int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = struct.pack("BB", kind, len(name) + 1) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(_variant(*item) for item in value.items())
        return head + struct.pack("<IQ", len(value), len(head) + 12 + len(items)) + items + bytes(8 * len(value))
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    return head + struct.pack("<I" if isinstance(value, int) else "<d", value)
