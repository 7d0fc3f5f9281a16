"""Hand a scan's forward model to the user."""

from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Progress, silent
from distrecon.forward.module import ScanOperator
from distrecon.forward.opening import open_modelled
from distrecon.modalities.sources import Source
from distrecon.settings import Settings
from distrecon.settings.runs import forward_options
from distrecon.validation import nearest


def operator(source: Source, *, progress: Progress = silent, **options: Any) -> ScanOperator:
    """Return a scan's forward model as a differentiable torch module.

    For a geometry alone, give the key `frame_shape` in place of `frames`. `options` are those of
    `reconstruct` that choose the model and the frames. A raw scan is imported at once, into a
    temporary folder.
    """
    for name in sorted(options.keys() - forward_options()):
        raise InputError(f"operator has no option {name!r}; {nearest(name, forward_options())}")
    return ScanOperator(open_modelled(source, Settings.checked(options, "Options"), progress))
