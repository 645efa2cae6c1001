"""Where a running project keeps what it must remember."""

from pathlib import Path

from scanrig.project.examples import FOLDER
from scanrig.project.loading import Project, locate


def state_folder(project: Project | str, given: Path | None) -> Path:
    """`--state`, or else NAME.state beside the project; for an example, in the current folder.

    Given a name, it does not read the project, so a file that is being edited is no obstacle.
    """
    if given is not None:
        return given.absolute()
    path = project.path if isinstance(project, Project) else locate(project).absolute()
    return (Path.cwd() if path.parent == FOLDER else path.parent) / f"{path.stem}.state"
