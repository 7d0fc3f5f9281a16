"""Write the files of laboratory scanners and electron microscopes."""

import math
import struct

import mrcfile
import numpy as np
import tifffile

_SECTOR, _MINI_SECTOR, _LEAST_LARGE = 512, 64, 4096
_FAT, _END, _NONE = 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF


def write_header(path, sections):
    """Write `{section: {name: value}}` as Windows does. A value of None leaves its line out."""
    lines = []
    for section, fields in sections.items():
        lines += [f"[{section}]", *(f"{k}={v}" for k, v in fields.items() if v is not None)]
    path.write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))
    return path


def write_nikon(folder, counts, keys, changes=()):
    """Write a scan with the distances and the even angles in these keys, and return its header."""
    for number, frame in enumerate(counts, start=1):
        tifffile.imwrite(folder / f"part_{number:04}.tif", frame)
    tifffile.imwrite(folder / "part_flat.tif", counts[0])
    angles = keys["angles_deg"]
    fields = {
        "Name": "part",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": keys["source_to_axis_mm"],
        "SrcToDetector": keys["source_to_detector_mm"],
        "DetectorPixelsX": counts.shape[2],
        "DetectorPixelsY": counts.shape[1],
        "DetectorPixelSizeX": keys["detector_pixel_um"] / 1000,
        "DetectorPixelSizeY": keys["detector_pixel_um"] / 1000,
        "WhiteLevel": 60000.0,
        "Projections": len(counts),
        "InitialAngle": angles[0],
        "AngularStep": angles[1] - angles[0],
        "Units": "mm",
    }
    sections = {"XTekCT": fields | dict(changes), "Xrays": {"XraykV": 160}}
    return write_header(folder / "part.xtekct", sections)


def write_skyscan(folder, counts, keys, changes=()):
    """Write a scan whose camera is binned twice, among other pictures, and return its log."""
    for number, frame in enumerate(counts):
        tifffile.imwrite(folder / f"bone01{number:08}.tif", frame)
    for name in ("bone01_spr.tif", "bone01_rec00000007.tif", "bone011.tif"):
        tifffile.imwrite(folder / name, counts[0, :5])
    to_axis, to_detector = keys["source_to_axis_mm"], keys["source_to_detector_mm"]
    fields = {
        "Data Directory": "D:\\Núria\\50%",
        "Filename Prefix": "bone01",
        "Filename Index Length": 8,
        "Number Of Files": f"{len(counts):5}",
        "Number Of Rows": counts.shape[1],
        "Number Of Columns": counts.shape[2],
        "Camera binning": "2x2",
        "Camera to Source (mm)": to_detector,
        "Object to Source (mm)": to_axis,
        "Image Pixel Size (um)": keys["detector_pixel_um"] * to_axis / to_detector,
        "Reference Intensity": 60000,
        "Rotation Step (deg)": abs(keys["angles_deg"][1]),
        "Rotation Direction": "CC",
        "Scanning Trajectory": "ROUND",
    }
    sections = {
        "System": {
            "Scanner": "SkyScan1272",
            "Camera Pixel Size (um)": keys["detector_pixel_um"] / 2,
        },
        "Acquisition": fields | dict(changes),
        "File name convention": {"Filename Prefix": "bone01_rec"},
    }
    write_header(folder / "bone01_rec.log", sections)
    return write_header(folder / "bone01.log", sections)


def write_zeiss(folder, counts, keys, changes=()):
    """Write a .txrm file. `changes` replaces streams, or leaves out those that are None."""
    to_axis, to_detector = keys["source_to_axis_mm"], keys["source_to_detector_mm"]
    streams = {
        "ImageInfo/NoOfImages": np.int32(len(counts)),
        "ImageInfo/ImageHeight": np.int32(counts.shape[1]),
        "ImageInfo/ImageWidth": np.int32(counts.shape[2]),
        "ImageInfo/DataType": np.int32(10 if counts.dtype.kind == "f" else 5),
        "ImageInfo/AcquisitionMode": np.int32(0),
        "ImageInfo/XrayGeometry": np.int32(1),
        "ImageInfo/PixelSize": np.float32(keys["detector_pixel_um"] * to_axis / to_detector),
        "ImageInfo/Angles": np.float32(keys["angles_deg"]),
        "ImageInfo/StoRADistance": np.full(len(counts), -to_axis, "f4"),
        "ImageInfo/DtoRADistance": np.full(len(counts), to_detector - to_axis, "f4"),
        "ReferenceData/DataType": np.int32(10),
        "ReferenceData/Image": np.full(counts.shape[1:], 60000, "f4"),
    }
    streams |= {f"ImageData{i // 100 + 1}/Image{i + 1}": frame for i, frame in enumerate(counts)}
    held = {k: v.tobytes() for k, v in (streams | dict(changes)).items() if v is not None}
    (path := folder / "rock.txrm").write_bytes(compound_file(held))
    return path


def write_tilt_series(folder, frames, angles, pixel_um=0.002):
    """Write an MRC stack and its angles, and return the stack."""
    with mrcfile.new(path := folder / "tilts.mrc", np.ascontiguousarray(frames)) as file:
        file.voxel_size = 1e4 * pixel_um
    np.savetxt(folder / "tilts.rawtlt", angles, "%7.2f")
    return path


def compound_file(streams):
    """Return a Microsoft compound file of `{"storage/stream": bytes}`.

    Each large stream lies in two pieces, the second of which comes first.
    """
    fat, body, mini_fat, mini = [], bytearray(), [], bytearray()

    def store(data, table=fat, space=body, size=_SECTOR):
        count, first = math.ceil(len(data) / size), len(table)
        half = count // 2 * (table is fat)
        places = [first + (i + half) % count for i in range(count)]
        table.extend([_NONE] * count)
        space.extend(bytes(count * size))
        for i, (place, following) in enumerate(zip(places, [*places[1:], _END], strict=True)):
            piece = data[i * size : (i + 1) * size]
            table[place], space[place * size : place * size + len(piece)] = following, piece
        return places[0]

    tree = {}
    for name, data in streams.items():
        is_small = len(data) < _LEAST_LARGE
        start = store(data, mini_fat, mini, _MINI_SECTOR) if is_small else store(data)
        storage, stream = name.split("/")
        tree.setdefault(storage, {})[stream] = start, len(data)
    entries = [None]

    def enter(members):
        """Add the members as a balanced tree, and return the number of its root."""
        if not members:
            return _NONE
        (name, value), middle = members[len(members) // 2], len(members) // 2
        siblings = enter(members[:middle]), enter(members[middle + 1 :])
        if isinstance(value, dict):
            entries.append(_entry(name, 1, *siblings, enter(list(value.items())), 0, 0))
        else:
            entries.append(_entry(name, 2, *siblings, _NONE, *value))
        return len(entries) - 1

    top = enter(list(tree.items()))
    entries[0] = _entry("Root Entry", 5, _NONE, _NONE, top, store(mini), len(mini))
    directory, mini_table = store(b"".join(entries)), store(np.uint32(mini_fat).tobytes())
    first, count = len(fat), math.ceil(len(fat) / (_SECTOR // 4 - 1))
    fat += [_FAT] * count + [_NONE] * (count * (_SECTOR // 4 - 1) - first)
    places = [*range(first, first + count), *[_NONE] * (109 - count)]
    tables = count, directory, 0, _LEAST_LARGE, mini_table, math.ceil(len(mini_fat) / 128), _END, 0
    mark = bytes.fromhex("d0cf11e0a1b11ae1")
    header = struct.pack("<8s16x5H10x8I109I", mark, 62, 3, 0xFFFE, 9, 6, *tables, *places)
    return header + body + np.uint32(fat).tobytes()


def _entry(name, kind, left, right, child, start, size):
    text = name.encode("utf-16-le")
    return struct.pack(
        "<64sHBB3I36xIQ", text, len(text) + 2, kind, 1, left, right, child, start, size
    )
