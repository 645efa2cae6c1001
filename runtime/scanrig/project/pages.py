"""Resolve the names on the station's pages of the process, and say which do not fit.

Each unit has an overview of its own, which is the page with the unit's name. On that page, and on
a page such as `R1.gas`, names are the unit's own: `temp` is `R1.temp`.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from scanrig.core.errors import Problem, unknown
from scanrig.core.layout import Layout
from scanrig.core.names import is_hidden, member_of
from scanrig.core.schema.overview import PageSpec

_ELEMENT = re.compile(r"(.*)\[(\d{1,9})\]", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Page:
    """A page with its names in full. A list that the project leaves out is None."""

    name: str
    """Empty for the project's overview."""
    title: str
    unit: str
    """Empty outside a unit."""
    mimics: list[str] | None
    loops: list[str] | None
    sequences: list[str] | None
    trend: list[list[str]] | None
    span: float | None
    interlocks: list[str] | None
    groups: list[tuple[str, list[str]]] | None


def pages_of(layout: Layout) -> list[Page]:
    """The overview, the project's other pages, and an overview for each unit that has none."""
    return _Resolver(layout).pages


def check_pages(layout: Layout) -> list[Problem]:
    """Each name on a page that the project does not have."""
    return _Resolver(layout).problems


class _Resolver:
    """Resolves all pages of a project."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._units = layout, layout.spec.unit_names
        self.problems: list[Problem] = []
        overview = layout.spec.overview
        specs = {"": overview, **overview.pages}
        specs |= {unit: PageSpec() for unit in sorted(self._units) if unit not in specs}
        self.pages = [self._page(name, spec) for name, spec in specs.items()]

    def _page(self, name: str, spec: PageSpec) -> Page:
        project = self._layout.spec
        key = f"overview.pages.{name}" if name else "overview"
        unit, own = (
            (name, "") if name in self._units else member_of(name, self._units) or ("", name)
        )

        def listed(part: str, kind: str, known: Collection[str]) -> list[str] | None:
            names = getattr(spec, part)
            return None if names is None else self._find(f"{key}.{part}", kind, unit, names, known)

        trend = groups = None
        if spec.trend is not None:
            trend = [[self._pen(f"{key}.trend", unit, it) for it in pens] for pens in spec.trend]
        if spec.groups is not None:
            groups = [
                (title, self._find(f"{key}.groups.{title}", "tag", unit, names, project.tags))
                for title, names in spec.groups.items()
            ]
        return Page(
            name=name,
            title=spec.title or own[:1].upper() + own[1:].replace("_", " ") or unit or "Overview",
            unit=unit,
            mimics=listed("mimics", "mimic", project.mimics),
            loops=listed("loops", "block", self._layout.blocks),
            sequences=listed("sequences", "sequence", project.sequences),
            trend=trend,
            span=spec.span,
            interlocks=listed("interlocks", "interlock", project.interlocks),
            groups=groups,
        )

    def _find(
        self, key: str, kind: str, unit: str, names: Iterable[str], known: Collection[str]
    ) -> list[str]:
        """What the names and patterns stand for, each once."""
        found: list[str] = []
        for name in (self._layout.spec.name_in(unit, name) for name in names):
            if name in known:
                found.append(name)
            elif "*" not in name:
                self.problems.append(Problem(key, unknown(kind, name, known)))
            elif matches := [it for it in known if fnmatchcase(it, name)]:
                found += matches
            else:
                self.problems.append(Problem(key, f'no {kind} matches "{name}"; correct it'))
        return list(dict.fromkeys(found))

    def _pen(self, key: str, unit: str, written: str) -> str:
        element, tags = _ELEMENT.fullmatch(written), self._layout.tags
        name = self._layout.spec.name_in(unit, element[1] if element else written)
        pen = f"{name}[{int(element[2])}]" if element else name
        if name not in tags or is_hidden(name):
            self.problems.append(Problem(key, unknown("tag", name, tags)))
        elif element and int(element[2]) >= (length := tags[name].length or 0):
            has = f"the elements 0 to {length - 1}" if length else "no elements; leave out the [ ]"
            self.problems.append(Problem(key, f'no "{pen}": {name} has {has}'))
        return pen
