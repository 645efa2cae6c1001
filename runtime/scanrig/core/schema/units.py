"""The `[units.NAME]` table."""

from typing import Any

from pydantic import Field

from scanrig.core.schema.scenario import PlantSpec
from scanrig.core.schema.scope import Reference
from scanrig.core.schema.table import Table


class LoadedTemplate(Table):
    """What a unit keeps of its template, once the other tables have joined the project's."""

    name: str = ""
    """The template's own name."""
    seed: int = Field(0, ge=0)
    """The template's `scenario.seed`. It joins the project's in seeding the unit's noise."""
    plant: PlantSpec | None = None


class UnitSpec(Table):
    """One copy of another project, under a name of its own."""

    template: str = Field(min_length=1)
    """A project file, from this project's folder, or an example's name."""
    description: str = ""
    """What it is, for display. Default: the template's description."""
    set: dict[str, Any] = Field(default_factory=dict)
    """An overlay on the template, like { devices.skid.unit_id = 2 }."""
    bind: dict[str, Reference] = Field(default_factory=dict)
    """This project's tag or device that takes the place of each of these of the template's."""
    loaded: LoadedTemplate | None = None
    """scanrig fills this in as it reads the template. Leave it out."""
