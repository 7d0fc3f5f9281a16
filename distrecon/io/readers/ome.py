"""The map from the planes of an OME-TIFF to the pages of its files."""

import functools
import math
import re
from collections import defaultdict
from xml.etree import ElementTree

_ROOT_UUID = re.compile(r'(<(?:\w+:)?OME\b[^>]*?)\sUUID="([^"]*)"')

_Run = tuple[int, int, int | None]
"""The first plane, its page, and the number of planes. None stands for all of the file's pages."""


def planes_of_pages(xml: str, file_name: str, page_count: int) -> dict[int, int]:
    """Return the plane that each of this file's pages holds, as far as TiffData says so."""
    uuid = match[2] if (match := _ROOT_UUID.search(xml)) else file_name
    runs = _runs(_ROOT_UUID.sub(r"\1", xml, count=1))
    own = [*runs.get("", []), *(runs.get(uuid) or runs.get(file_name) or [])]
    return {
        page + i: plane + i
        for plane, page, count in own
        for i in range(min(count or page_count, page_count + 1))
    }


@functools.lru_cache(maxsize=1)  # every file of a series repeats the whole map
def _runs(xml: str) -> dict[str, list[_Run]]:
    """Return the runs of planes by their file's UUID and name, or by "" if none is given."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return {}
    runs, first = defaultdict[str, list[_Run]](list), 0
    for pixels in root.iterfind(".//{*}Pixels"):
        axes = pixels.get("DimensionOrder", "XYZCT")[2:]
        sizes = [int(pixels.get(f"Size{axis}", 1)) for axis in axes]
        for data in pixels.iterfind("{*}TiffData"):
            places = (int(data.get(f"First{axis}", 0)) for axis in axes)
            plane = first + sum(place * math.prod(sizes[:i]) for i, place in enumerate(places))
            count = data.get(
                "PlaneCount", data.get("NumPlanes", "1" if "IFD" in data.attrib else None)
            )
            uuid = data.find("{*}UUID")
            for file in {""} if uuid is None else {uuid.text, uuid.get("FileName")}:
                if file is not None:
                    runs[file].append(
                        (plane, int(data.get("IFD", 0)), int(count) if count else None)
                    )
        first += math.prod(sizes)
    return runs
