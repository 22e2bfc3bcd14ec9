"""Small files in the formats that instruments write."""

import struct

import cv2
import imagecodecs
import numpy as np
import tifffile

from napari_cfm.base.geometry import Window
from napari_cfm.slides.pyramid import block_means


def stained(shape=(96, 140), seed=0):
    """A smooth picture in H&E's colours."""
    coarse = np.random.default_rng(seed).random((shape[0] // 6 + 2, shape[1] // 6 + 2, 1), np.float32)
    density = cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_LINEAR)[..., None]
    return np.rint(250 - density * np.array([130, 200, 90], np.float32)).astype(np.uint8)


def pixels_of(slide, downsample=1.0):
    return slide.read(Window.whole(slide.shape_at(downsample)), downsample)


def write_svs(path, pixels, factors=(1,), stated="AppMag = 20|MPP = 0.5", has_thumbnail=False, **how):
    """As a scanner does: each level's size is rounded down."""
    with tifffile.TiffWriter(path) as file:
        for factor in factors:
            level = block_means(pixels, factor)[: pixels.shape[0] // factor, : pixels.shape[1] // factor]
            text = f"Aperio Image Library v12\n{level.shape[1]}x{level.shape[0]}|{stated}"
            file.write(level, tile=(256, 256), photometric="rgb", description=text, metadata=None, **how)
            if has_thumbnail and factor == 1:
                file.write(block_means(pixels, 10), photometric="rgb", description=text, metadata=None)
    return path


def write_scn(path, canvas_shape, scans):
    """A Leica slide at 0.5 µm/px, with only `scans`, {(top, left): pixels}, scanned."""
    views = [(corner, pixels, pixels.shape) for corner, pixels in scans.items()]
    views.append(((0, 0), stained((64, 64)), canvas_shape))  # the photograph of the whole glass
    images = "".join(
        f'<image name="scan {index}"><pixels sizeX="{each.shape[1]}" sizeY="{each.shape[0]}">'
        f'<dimension sizeX="{each.shape[1]}" sizeY="{each.shape[0]}" r="0" ifd="{index}"/></pixels>'
        f'<view sizeX="{covered[1] * 500}" sizeY="{covered[0] * 500}" '
        f'offsetX="{left * 500}" offsetY="{top * 500}" spacingZ="0"/>'
        "<scanSettings><objectiveSettings><objective>20</objective></objectiveSettings><illuminationSettings>"
        "<illuminationSource>brightfield</illuminationSource></illuminationSettings></scanSettings></image>"
        for index, ((top, left), each, covered) in enumerate(views)
    )
    text = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01"><collection '
        f'sizeX="{canvas_shape[1] * 500}" sizeY="{canvas_shape[0] * 500}">{images}</collection></scn>'
    )
    scale = {"resolution": (20000, 20000), "resolutionunit": "CENTIMETER"}
    with tifffile.TiffWriter(path) as file:
        for _, each, _ in views:
            file.write(each, tile=(64, 64), photometric="rgb", description=text, metadata=None, **scale)
    return path


def write_sparse(path, shape, patches, mpp=0.5):
    """A whole slide of white glass with `patches`, {(top, left): pixels}."""
    pixels = np.full((*shape, 3), 255, np.uint8)
    for (top, left), patch in patches.items():
        pixels[top : top + patch.shape[0], left : left + patch.shape[1]] = patch
    options = {"tile": (512, 512), "compression": "zstd", "metadata": None, "resolutionunit": "CENTIMETER"}
    with tifffile.TiffWriter(path) as file:
        file.write(pixels, resolution=(1e4 / mpp,) * 2, **options)
        file.write(block_means(pixels, 4), subfiletype=1, **options)
    return path


def write_huge(path, shape, factors=(1,), colour=(200, 120, 190), side=1024):
    """Of one colour, so that the file is small."""
    tile = imagecodecs.zstd_encode(np.full((side, side, 3), colour, np.uint8))
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for factor in factors:
            rows, columns = shape[0] // factor, shape[1] // factor
            file.write(
                iter([tile] * (-(-rows // side) * -(-columns // side))),
                shape=(rows, columns, 3),
                dtype=np.uint8,
                tile=(side, side),
                compression="zstd",
                subfiletype=int(factor > 1),
                metadata=None,
            )
    return path


def write_lif(path, images, mpp=0.25):
    """{name: (pixels of axes T, Z, C, Y, X, [the attributes of each channel])}."""
    elements, blocks = "", b""
    for number, (name, (pixels, attributes)) in enumerate(images.items()):
        stored = pixels if pixels.base is None else pixels.base
        channels = "".join(
            f'<ChannelDescription DataType="0" Resolution="{8 * pixels.itemsize}" NameOfMeasuredQuantity="" '
            f'Min="0" Max="255" Unit="" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{index * pixels.strides[2]}" {each}</ChannelDescription>'
            for index, each in enumerate(attributes)
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{kind}" NumberOfElements="{pixels.shape[axis]}" Origin="0" '
            f'Length="{(pixels.shape[axis] - 1) * mpp * 1e-6}" Unit="m" BitInc="0" '
            f'BytesInc="{pixels.strides[axis]}"/>'
            for kind, axis in ((1, 4), (2, 3), (3, 1), (4, 0))
            if pixels.shape[axis] > 1
        )
        block = f"MemBlock_{number}"
        elements += (
            f'<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription><Channels>{channels}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{block}"/><Children/></Element>'
        )
        header = struct.pack("<BQBI", 0x2A, pixels.nbytes, 0x2A, len(block)) + block.encode("utf-16-le")
        blocks += struct.pack("<II", 0x70, len(header)) + header + stored.tobytes()
    text = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(start + text.encode("utf-16-le") + blocks)
    return path


def write_czi(path, pieces, **metadata):
    """`pieces` are (pixels, keywords of the library's `write`)."""
    from pylibCZIrw import czi

    with czi.create_czi(str(path)) as file:
        for pixels, where in pieces:
            file.write(np.ascontiguousarray(pixels), **where)
        file.write_metadata(**metadata)
    return path


def write_zarr(path, levels, axes, version="0.4", labels=(), mpp=0.25):
    import zarr

    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    datasets = []
    for index, level in enumerate(levels):
        chunks = [64 if axis in "yx" else 1 for axis in axes]
        group.create_array(str(index), shape=level.shape, dtype=level.dtype, chunks=chunks)[:] = level
        scale = [1000 * mpp * 2**index if axis in "yx" else 1 for axis in axes]
        datasets.append(
            {"path": str(index), "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        )
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    named = [{"name": axis, **kinds.get(axis, {"type": "space", "unit": "nanometer"})} for axis in axes]
    stated = {
        "multiscales": [{"version": version, "axes": named, "datasets": datasets}],
        "omero": {"channels": [{"label": label} for label in labels]},
    }
    group.attrs.update({"ome": stated} if version == "0.5" else stated)
    return path


def all_tissue(slide, columns=None):
    """For drawn shapes that look like no tissue: as if the user had added them to the
    map, up to this column.
    """
    bottom, right = slide.shape[0] + 9, slide.shape[1] + 9 if columns is None else columns - 1.5
    return slide.with_options(
        keep_artefacts=True,
        tissue_edits=[{"is_usable": True, "outline": [(-9, -9), (right, -9), (right, bottom), (-9, bottom)]}],
    )
