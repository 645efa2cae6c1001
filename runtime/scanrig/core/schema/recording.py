"""The `[recording]` table."""

from scanrig.core.schema.table import Table


class RecordingSpec(Table):
    """The recording that `scanrig replay` reads."""

    enabled: bool = True
    """Record every scan's inputs, commands and outputs."""
