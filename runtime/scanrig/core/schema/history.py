"""The `[history]` table."""

from scanrig.core.schema.table import Table


class HistorySpec(Table):
    """What the historian keeps."""
