"""The size of the data that a run works on, and of its cache."""

from typing import NamedTuple

from distrecon.modalities.protocols import USUAL_ITERATIONS


class Load(NamedTuple):
    """The size of a region's data, and of what its blocks keep."""

    block_frames: int = 1
    frames: int = 0
    frame_bytes: int = 0
    """The size of one frame, without margins."""
    kept: int = 0
    """How many arrays the size of its frames each block keeps between iterations."""
    plane_bytes: int = 0
    """The size of a whole frame, as the import and the output hold it."""
    closed_form: bool = True
    """Whether a block's proximal map has a closed form, and so needs no inner iterations."""
    has_start: bool = False
    """Whether the solver starts from a volume that is made beforehand, and holds on to it."""
    keeps_volume: bool = False
    """Whether each block also keeps an array of the volume's size."""
    volumes_per_thread: float = 0.0
    """What an operator holds while it works."""
    is_linear: bool = True
    usual_iterations: int = USUAL_ITERATIONS
    import_bytes: int = 0
    """What the import holds for its statistics."""


class CacheBudget(NamedTuple):
    """The bytes that workers may spend on frames, and on what blocks keep."""

    frames: int = 0
    kept: int = 0
    """The room for what blocks keep between iterations. The rest of that goes to disk."""

    def share(self, workers: int) -> "CacheBudget":
        """Return one worker's share of the budget."""
        return CacheBudget(self.frames // workers, self.kept // workers)

    def within(self, room: int) -> "CacheBudget":
        """Return as much as fits. What blocks keep comes first, because it is also written."""
        kept = min(self.kept, room)
        return CacheBudget(min(self.frames, room - kept), kept)
