"""The options of each kind of work, and the combinations of them that are refused."""

from distrecon.settings.restore import DeblurSettings, DenoiseSettings, RestoreSettings
from distrecon.settings.runs import MAX_WORKERS, CustomSettings, RunSettings, Settings

__all__ = [
    "MAX_WORKERS",
    "CustomSettings",
    "DeblurSettings",
    "DenoiseSettings",
    "RestoreSettings",
    "RunSettings",
    "Settings",
]
