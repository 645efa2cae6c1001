"""The files of a project's mimics, read when the project is, so that a reload sees an edit."""

from pathlib import Path
from typing import NamedTuple

from scanrig.core.errors import InputError
from scanrig.core.schema.project import ProjectSpec
from scanrig.files.text import read_text
from scanrig.project import examples

MAX_BYTES = 4 * 2**20
SYMBOLS = examples.FOLDER / "mimics" / "symbols.svg"


class MimicFile(NamedTuple):
    """A drawing's text, or why there is none. A lost picture never keeps control from running."""

    text: str
    error: str = ""


def mimic_files(project: ProjectSpec, folder: Path) -> dict[str, MimicFile]:
    """Each file that `[mimics]` names, once."""
    names = dict.fromkeys(mimic.file for mimic in project.mimics.values())
    return {name: read_mimic_file(name, folder) for name in names}


def read_mimic_file(name: str, folder: Path) -> MimicFile:
    """The file in the folder. An example's project file that was copied alone finds its own."""
    path, shipped = folder / name, examples.FOLDER / name
    try:
        if not path.exists() and shipped.parent == SYMBOLS.parent and shipped.exists():
            path = shipped
        if path.exists() and not path.is_file():
            return MimicFile("", f"{path}: this is not a file; name the SVG file itself")
        return MimicFile(read_text(path, MAX_BYTES))
    except InputError as error:
        return MimicFile("", str(error))
    except (OSError, ValueError) as error:
        return MimicFile("", f"{name:.200}: cannot read it: {error}")
