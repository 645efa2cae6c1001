"""The `[mimics]` tables: pictures of the plant, bound to its tags."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from scanrig.core.schema.scope import FilePath, Scope
from scanrig.core.schema.table import Table

Show = Literal["value", "setpoint", "state", "flow", "visible", "level", "profile", "marks"]


class BindingSpec(Table):
    """What one element of a drawing shows. In the drawing itself, each key is `data-KEY`."""

    tag: str | None = Field(None, max_length=200)
    """A tag, an element such as `profile[3]`, a block, or a block's setting such as `loop.kp`."""
    show: Show | None = None
    """How it is shown. By default a text shows the value. A shape shows a vector as a profile, a
    bool or `when` as a state, and anything else as a value."""
    when: str | None = Field(None, max_length=500)
    """The condition for `state`, `flow` and `visible`, such as "port == 3". By default, that the
    tag is not zero."""
    range: tuple[float, float] | None = None
    """The values at the bottom and the top of a level or a profile. By default the tag's range."""
    label: str | None = Field(None, max_length=200)
    """The heading of a value. By default the tag's description; "" for none."""
    words: tuple[str, str] | None = None
    """What false and true are called, such as ["Shut", "Open"]."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_on_or_off = self.show in (None, "state", "flow", "visible")
        if not self.tag and not (self.when and is_on_or_off):
            raise ValueError('it names no tag; add "tag"')
        if self.when and not is_on_or_off:
            raise ValueError(f'"when" is for a state, a flow or visible, not for a {self.show}')
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError('write "range" with the low end first')
        return self


class MimicSpec(Table):
    """A picture of the plant on the station."""

    file: FilePath = Field(min_length=1)
    """The SVG file, from the project's folder."""
    title: str = ""
    """Its heading. By default its name."""
    bind: dict[str, BindingSpec] = Field(default_factory=dict)
    """What to show, by an element's id: a tag's name, or a table. It replaces the element's own
    `data-` attributes."""
    tags: dict[str, str] = Field(default_factory=dict)
    """The project's name for each name that the drawing spells otherwise."""
    prefix: str = ""
    """Goes before every name, with a dot, so that one drawing serves several units."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """The drawing's names stay as they are, and are looked up under the unit's."""
        if isinstance(prefix := table.get("prefix", ""), str):
            table["prefix"] = scope.own(prefix)

    @field_validator("bind", mode="before")
    @classmethod
    def _spell_out(cls, bind: Any) -> Any:
        if not isinstance(bind, dict):
            return bind
        return {key: {"tag": it} if isinstance(it, str) else it for key, it in bind.items()}
