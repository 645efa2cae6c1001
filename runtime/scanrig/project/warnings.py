"""What is allowed in a project, but is unlikely to do what its author meant."""

from collections.abc import Callable, Iterable

from scanrig.core.errors import Problem
from scanrig.project.loading import Project

_FINDERS: tuple[Callable[[Project], Iterable[Problem]], ...] = ()


def warnings_about(project: Project) -> list[Problem]:
    """Every warning, each at its key. None of them keeps the project from running."""
    return [warning for find in _FINDERS for warning in find(project)]
