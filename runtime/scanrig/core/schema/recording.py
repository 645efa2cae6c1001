"""The `[recording]` table."""

from scanrig.core.schema.history import Size
from scanrig.core.schema.table import Table


class RecordingSpec(Table):
    """The recording that `scanrig replay` reads."""

    enabled: bool = True
    """Record every scan's inputs, commands and outputs."""
    max_size: Size = 500 * 10**6
    """The size at which the oldest scans make way, like "500MB" or "2GB"."""
