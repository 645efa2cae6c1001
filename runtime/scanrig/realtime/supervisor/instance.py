"""One instance to a state folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from scanrig.core.errors import InputError, RunError
from scanrig.project.loading import Project
from scanrig.records.locking import locked
from scanrig.records.users import Users


@contextmanager
def sole_instance(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep every other instance out of it."""
    with ExitStack() as held:
        try:
            held.enter_context(locked(folder / "instance.lock", patience=0.2))
        except TimeoutError:
            raise RunError(
                f"{folder}: another scanrig is already running on this state folder; "
                "end it first, or give another --state"
            ) from None
        except OSError as error:
            why = "it is a file" if folder.is_file() else error.strerror
            raise InputError(
                f"{folder}: cannot keep the state there: {why}; give another --state"
            ) from None
        yield


def check_users(project: Project, folder: Path) -> None:
    """Refuse a project that asks for logins while nobody could log in."""
    spec = project.spec
    for key, table in (("station", spec.station), ("scada", spec.scada)):
        if table and table.needs_users and not Users(folder).any():
            raise InputError(
                f"{project.path.name}: {key}: served like this it needs users; "
                "add one with `scanrig users add`"
            )
