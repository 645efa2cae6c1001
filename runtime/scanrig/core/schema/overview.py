"""The `[overview]` table: what the station's pages of the process show."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from scanrig.core.schema.scope import Scope
from scanrig.core.schema.table import PositiveDuration, Table, check_word

MOST_CHARTS, MOST_PENS = 4, 8

_Text = Annotated[str, Field(min_length=1, max_length=200)]
_Chart = Annotated[
    tuple[_Text, ...],
    Field(min_length=1, max_length=MOST_PENS),
    BeforeValidator(lambda pens: [pens] if isinstance(pens, str) else pens),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]


def _few_charts(charts: Any) -> Any:
    if isinstance(charts, list) and len(charts) > MOST_CHARTS:
        raise ValueError(
            f"a page has room for {MOST_CHARTS} charts; let tags share one, like "
            '[["temp", "setpoint"], "valve"], or add a page'
        )
    return charts


def _check_page_name(name: str) -> str:
    """A unit's page has the unit's name before its own."""
    return ".".join(map(check_word, name.split(".")))


_PageName = Annotated[str, AfterValidator(_check_page_name)]


class PageSpec(Table):
    """A page of the process. Each list is shown in its order."""

    title: str = Field("", max_length=100)
    """Its name on the station. By default "Overview", or the name of its table."""
    mimics: tuple[_Text, ...] | None = None
    """Its mimics. One is shown at a time."""
    loops: tuple[_Text, ...] | None = None
    """The blocks that it shows as loops. The first is the main one. `*` stands for any text."""
    sequences: tuple[_Text, ...] | None = None
    """The sequences whose steps and buttons it shows. `*` stands for any text."""
    trend: Annotated[tuple[_Chart, ...], BeforeValidator(_few_charts)] | None = None
    """Up to four charts, each a tag or a list of tags on one axis. By default it follows the
    loops."""
    span: PositiveDuration | None = None
    """The time that the trend covers at first."""
    interlocks: tuple[_Text, ...] | None = None
    """Its interlocks. `*` stands for any text."""
    groups: dict[_Text, tuple[_Text, ...]] | None = None
    """Lists of tags, by their headings. `*` stands for any text."""


class OverviewSpec(PageSpec):
    """The station's first page. For a list that is left out, the station chooses."""

    pages: dict[_PageName, PageSpec] = Field(default_factory=dict, max_length=5000)
    """More pages. These show only what they name."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """A template's overview is its unit's page. The names on a page stay the unit's own."""
        if isinstance(pages := table.get("pages", {}), dict):
            first = {key: table.pop(key) for key in list(table) if key != "pages"}
            table["pages"] = {scope.own(name): it for name, it in ({"": first} | pages).items()}
