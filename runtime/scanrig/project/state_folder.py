"""Where a running project keeps what it must remember."""

from pathlib import Path
from typing import TYPE_CHECKING

from scanrig.project.examples import FOLDER, locate

if TYPE_CHECKING:
    from scanrig.project.loading import Project


def state_folder(project: "Project | str", given: Path | None) -> Path:
    """`--state`, or else NAME.state beside the project; for an example, in the current folder.

    Given a name, it does not read the project, so a file that is being edited is no obstacle.
    """
    if given is not None:
        return given.absolute()
    path = locate(project).absolute() if isinstance(project, str) else project.path
    return (Path.cwd() if path.parent == FOLDER else path.parent) / f"{path.stem}.state"
