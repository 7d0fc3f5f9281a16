"""The names of the files that lie beside a volume."""

from collections.abc import Sequence

from distrecon.io import stores

_ENDINGS = ("", ".ome", ".zarr", ".ome.zarr")


def companion_locations(volume: str, endings: Sequence[str]) -> dict[str, str]:
    """Return the location of each companion.

    Its name drops the volume's ending, unless that would give it the name of another volume's.
    """
    stem = volume.removesuffix(".zarr").removesuffix(".ome")

    def full(location: str) -> str:
        return f"{location}.volume" if location == stem else location

    def is_used(prefix: str) -> bool:
        return any(stores.exists(f"{prefix}.{ending}") for ending in endings)

    def has_short_names(location: str) -> bool:
        return location != volume and stores.exists(location) and not is_used(full(location))

    others = filter(has_short_names, (stem + ending for ending in _ENDINGS))
    is_taken = is_used(stem) and any(stores.kind_of(each) == "volume" for each in others)
    prefix = full(volume) if is_taken or is_used(full(volume)) else stem
    return {ending: f"{prefix}.{ending}" for ending in endings}
