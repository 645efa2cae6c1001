"""The project file as a whole."""

from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from scanrig.core.names import join, name_in, plant_signal, split, units_in
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.history import HistorySpec
from scanrig.core.schema.logic import AlarmSpec, BlockSpec, InterlockSpec, TaskSpec, ValveGroupSpec
from scanrig.core.schema.mimics import MimicSpec
from scanrig.core.schema.overview import OverviewSpec
from scanrig.core.schema.recording import RecordingSpec
from scanrig.core.schema.runtime import RuntimeSpec
from scanrig.core.schema.scada import ScadaSpec
from scanrig.core.schema.scenario import LoopSpec, PartSpec, PlantSpec, PlotSpec, ScenarioSpec
from scanrig.core.schema.scope import ParentsOnly
from scanrig.core.schema.sending import MAX_RECIPIENTS, HeartbeatSpec, MqttSpec, NotifySpec
from scanrig.core.schema.sequences import SequenceSpec
from scanrig.core.schema.station import StationSpec
from scanrig.core.schema.table import Name, Table, format_version
from scanrig.core.schema.tags import TagSpec
from scanrig.core.schema.units import UnitSpec
from scanrig.core.values import Value

FORMAT = 1
MAX_NUMBERS = 2_000_000
"""How many numbers a project's tags may hold together."""


class ProjectSpec(Table):
    """A scanrig project."""

    format: Annotated[int, format_version(FORMAT), ParentsOnly]
    """The version of the file format: 1."""
    name: Annotated[str, ParentsOnly] = Field(min_length=1, max_length=100)
    """The project's name."""
    description: Annotated[str, ParentsOnly] = ""
    """What it controls, in a line."""
    units: dict[str, UnitSpec] = Field(default_factory=dict)
    tasks: dict[Name, TaskSpec] = Field(min_length=1)
    devices: dict[Name, DeviceSpec] = Field(default_factory=dict)
    tags: dict[Name, TagSpec] = Field(default_factory=dict)
    blocks: dict[Name, BlockSpec] = Field(default_factory=dict)
    sequences: dict[Name, SequenceSpec] = Field(default_factory=dict)
    interlocks: dict[Name, InterlockSpec] = Field(default_factory=dict)
    valve_groups: dict[Name, ValveGroupSpec] = Field(default_factory=dict)
    alarms: dict[Name, AlarmSpec] = Field(default_factory=dict)
    runtime: RuntimeSpec = Field(default_factory=RuntimeSpec)
    history: HistorySpec = Field(default_factory=HistorySpec)
    recording: RecordingSpec = Field(default_factory=RecordingSpec)
    station: Annotated[StationSpec | None, ParentsOnly] = None
    mimics: dict[Name, MimicSpec] = Field(default_factory=dict)
    overview: OverviewSpec = Field(default_factory=OverviewSpec)
    scada: Annotated[ScadaSpec, ParentsOnly] = Field(default_factory=ScadaSpec)
    notify: dict[Name, NotifySpec] = Field(default_factory=dict, max_length=MAX_RECIPIENTS)
    heartbeat: Annotated[HeartbeatSpec | None, ParentsOnly] = None
    mqtt: Annotated[MqttSpec | None, ParentsOnly] = None
    plant: PlantSpec | None = None
    scenario: ScenarioSpec = Field(default_factory=ScenarioSpec)
    loops: dict[Name, LoopSpec] = Field(default_factory=dict)
    plot: PlotSpec = Field(default_factory=PlotSpec)

    @field_validator("tags")
    @classmethod
    def _fit_in_memory(cls, tags: dict[str, TagSpec]) -> dict[str, TagSpec]:
        if (numbers := sum(tag.length or 1 for tag in tags.values())) > MAX_NUMBERS:
            raise ValueError(
                f"together they hold {numbers:,} numbers, and the limit is {MAX_NUMBERS:,}; "
                'shorten their "length", or split the project'
            )
        return tags

    @field_validator("plant")
    @classmethod
    def _no_part_is_a_unit(cls, plant: PlantSpec | None, info: ValidationInfo) -> PlantSpec | None:
        for name in plant.parts if plant else ():
            if name in info.data.get("units", ()):
                raise ValueError(f'"{name}" is both a part and a unit; rename one of them')
        return plant

    @property
    def period(self) -> float:
        """The fastest task's period."""
        return min(task.period for task in self.tasks.values())

    @property
    def watchdog(self) -> float:
        """How long control may go without a scan before the supervisor steps in."""
        return self.runtime.watchdog or max(5 * self.period, 1.0)

    @property
    def unit_names(self) -> frozenset[str]:
        """The units that the project's own names begin with, such as R1 for `R1.temp`."""
        tables = self.tags, self.blocks, self.sequences, self.devices, self.interlocks, self.alarms
        return frozenset(self.units) or units_in(name for table in tables for name in table)

    @property
    def plants(self) -> dict[str, PartSpec]:
        """Every simulated plant: the project's own under "", then each unit's under its name.

        One that is built from parts is there as those, like `tank` or `R1.tank`.
        """
        found = {name: unit.loaded and unit.loaded.plant for name, unit in self.units.items()}
        return {
            join(unit, name): part
            for unit, plant in ({"": self.plant} | found).items()
            if plant
            for name, part in (plant.parts or {"": plant}).items()
        }

    @property
    def parts(self) -> list[str]:
        """The names of those `plants` that are parts."""
        return [name for name in self.plants if name and name not in self.units]

    @property
    def actuators(self) -> list[str]:
        """The tags that drive a plant, each once."""
        wired = (it for plant in self.plants.values() for it in plant.input_tags.values())
        return [name for name in dict.fromkeys(wired) if name in self.tags]

    def plant_key(self, name: str) -> str:
        """The dotted key of the table of one of `plants`."""
        unit, part = (name, "") if name in self.units else split(name)
        table = f"units.{unit}.loaded.plant" if unit else "plant"
        return f"{table}.parts.{part}" if part else table

    @property
    def sensors(self) -> dict[str, str]:
        """The tag that measures each true value, such as `temp` for `plant.temp`."""
        units = self.unit_names
        return {
            plant_signal(join(name, port), units): tag
            for name, plant in self.plants.items()
            for port, tag in plant.outputs.items()
        }

    def name_in(self, unit: str, name: str) -> str:
        """The full name of what a unit's template calls `name`. With no unit, that is `name`."""
        return name_in(unit, name, self.units[unit].bind if unit in self.units else {})

    def task_of(self, block: BlockSpec) -> str:
        """The name of the task that scans a block."""
        return block.task or next(iter(self.tasks))

    def tags_on(self, device: str) -> dict[str, TagSpec]:
        """The inputs and outputs of one device."""
        return {name: tag for name, tag in self.tags.items() if tag.device == device}

    def linked_devices(self) -> list[str]:
        """The devices that the controller talks to: all but those that only the plant needs."""
        return [
            name for name, it in self.devices.items() if not it.plant_connects or self.tags_on(name)
        ]

    def safe_outputs(self) -> dict[str, Value]:
        """Every output at its safe value."""
        return {name: tag.safe_value() for name, tag in self.tags.items() if tag.output}
