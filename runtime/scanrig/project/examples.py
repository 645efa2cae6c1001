"""The example projects that ship with scanrig, and the file that a PROJECT argument names."""

from os import PathLike
from os.path import exists, isfile
from pathlib import Path

from scanrig.core.errors import InputError, unknown

_PACKAGE = Path(__file__).parents[1]
# A wheel carries them inside the package; a checkout keeps them at its top.
FOLDER = (
    _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parents[1] / "examples"
)


def examples() -> dict[str, Path]:
    """Each example's project file. Its tests and overlays lie in a folder of the same name."""
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def locate(source: str | PathLike[str]) -> Path:
    """The file that a path, or the name of an example, stands for."""
    path, shipped = Path(source), examples()
    try:
        if path.exists() and not path.is_dir():
            return path
    except OSError as error:
        raise InputError(f"{str(source)[:200]}: {error.strerror}") from None
    if str(source) in shipped:
        return shipped[str(source)]
    if path.is_dir():
        raise InputError(f"{source}: this is a folder; name the project file in it")
    nearby = [str(found) for found in path.parent.glob("*.toml")]
    raise InputError(unknown("file or example", str(source), [*shipped, *nearby]))


def locate_overlay(overlay: str | PathLike[str], project: Path) -> Path:
    """The file that an overlay of the project file `project` stands for.

    A shipped example finds its own from any folder, as "fermenter/by-hand.toml". A user's project
    never gets a shipped overlay in the place of one that is missing.
    """
    shipped = FOLDER / overlay
    # Unlike those of Path, these two never raise.
    is_shipped = project.parent == FOLDER and not exists(overlay) and isfile(shipped)  # noqa: PTH110, PTH113
    return shipped if is_shipped else Path(overlay)
