"""Errors that are the user's to fix, and the wording that they share."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

MAX_CHOICES_SHOWN = 12


class InputError(Exception):
    """A file, argument or command is wrong. The message names the cause. Exit status 2."""


class NotPermitted(InputError):
    """The request is well formed, but this user may not make it."""


class RunError(Exception):
    """The input was right, but the work could not be done. Exit status 1."""


class PlantEnded(RunError):
    """A plant has come to its regular end, so no more time can be simulated. It has not failed."""


class Unavailable(RunError):
    """Control or a disk is down, so the command has certainly not been applied."""


class Problem(NamedTuple):
    """One thing wrong in a file, at a dotted key."""

    key: str
    message: str


class ProblemsError(InputError):
    """Problems in a file whose name the raiser does not know."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(f"{key}: {message}" for key, message in self.problems)


def other_format(found: object, known: int) -> str:
    """Say that a file's format version is not the one that this release reads."""
    older = isinstance(found, int) and found < known
    fix = f"write format = {known}" if older else "upgrade scanrig"
    return f"this scanrig reads format {known}, not {found!r:.20}; {fix}"


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that there is no such name, and offer the likely one."""
    choices = sorted(known)
    shown = name if len(name) <= 80 else name[:80] + "…"
    missing = f'no {kind} "{shown}"'
    by_lower_case = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(shown.lower(), by_lower_case, n=1):
        return f'{missing}; did you mean "{by_lower_case[close[0]]}"?'
    if 0 < len(choices) <= MAX_CHOICES_SHOWN:
        return f"{missing}; choose from {', '.join(choices)}"
    # A whole word of just one longer name, as "trip" is of "motor.trip".
    if len(longer := [it for it in choices if name in re.split("[._]", it)]) == 1:
        return f'{missing}; did you mean "{longer[0]}"?'
    return missing
