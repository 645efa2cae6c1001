"""Fork a run's first control process and station, so that the three share their libraries."""

from contextlib import AbstractContextManager

from scanrig.messaging.launching import forked_ahead
from scanrig.project.loading import Project
from scanrig.realtime.supervisor.safe_outputs import import_drivers

MOST_TAGS = 1000
"""A fork also inherits the supervisor's copy of the project. So a large project gains little."""


def first_children(project: Project) -> AbstractContextManager[None]:
    """Enter it before the state folder is locked, and before the event loop starts."""
    if len(project.spec.tags) > MOST_TAGS:
        return forked_ahead()
    import_drivers(project.spec, project.folder)
    return forked_ahead("scanrig.realtime.control.process", "scanrig.station.process")
