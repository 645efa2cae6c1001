"""The `[station]` table."""

from scanrig.core.schema.table import Table


class StationSpec(Table):
    """The operator's web pages and their API."""

    listen: str = "127.0.0.1:8080"
    """The address and port to serve on."""

    @property
    def needs_users(self) -> bool:
        """Whether it may only be served once users are defined."""
        return False
