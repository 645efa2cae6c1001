"""The `[scada]` table."""

from scanrig.core.schema.table import Table


class ScadaSpec(Table):
    """The servers for the plant's SCADA."""

    @property
    def needs_users(self) -> bool:
        """Whether they may only be served once users are defined."""
        return False
