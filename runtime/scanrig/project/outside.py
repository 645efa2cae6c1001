"""A project as the station has it while an outside controller, such as a PLC, is in control."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from scanrig.core.commands import Command, Force, Set
from scanrig.core.expressions import Expression
from scanrig.core.image import Image
from scanrig.core.names import member_of, split
from scanrig.core.outputs import Outputs
from scanrig.core.program import Program
from scanrig.core.schema.logic import TaskSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import PlotSpec, ScenarioSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.project.loading import Project
from scanrig.project.mimics.binding import Mimic, mimics_of
from scanrig.project.pages import Page, pages_of

PRESS = "press"
"""The action of a button: `TAG.press`."""
NOT_PUT_BACK = "The plant was put back, but the outside controller was not."

_LOGIC = ("blocks", "sequences", "interlocks", "valve_groups", "alarms", "loops")
_STATIONS_OWN = ("acknowledge", "shelve", "unshelve", "service", "note", "sample", "signal")
"""The commands on the station's alarms and records, which need no controller."""
_PART_OF_THE_PLANT = ("state", "flow", "level", "marks")
"""The ways to show a tag on an element that is worth drawing without it."""


class OutsideView(Project):
    """What is left of a project without its logic: the tags that can be seen from the plant, and
    the alarms that read only those. An input that no plant drives is writable, as a button.

    It has no scenario. Whoever plays one first takes out what `refusal` refuses.
    """

    def __init__(self, whole: Project) -> None:
        vars(self).update({key: it for key, it in vars(whole).items() if key != "layout"})
        self.whole = whole
        """The project as it was written."""
        self._unused = self._packed_layout = None
        self.spec = _with_alarms(whole, _without_logic(whole.spec))

    @cached_property
    def spec(self) -> ProjectSpec:
        """Only the layout has it after unpickling, since the document is the whole project's."""
        return self.layout.spec

    def new_program(self) -> Program:
        """A program that judges the alarms, and leaves the outputs as they were put in."""
        program = Program(self.spec, self.catalog)
        program.outputs = _WrittenOutputs(program.image)
        return program

    def unseen(self, expression: str) -> list[str]:
        """The signals in an expression that cannot be told from outside the controller."""
        whole, seen = self.whole.layout.tags, self.layout.tags
        return [it for it in Expression.names_in(expression) if it in whole and it not in seen]

    def refusal(self, command: Command) -> str:
        """Why a command could never have its effect, or "" if it may."""
        name, whole = getattr(command, "name", None) or "", self.whole.spec
        tag = self.spec.tags.get(name)
        if command.do in _STATIONS_OWN:
            hidden = name in self.whole.layout.alarms and name not in self.layout.alarms
            return f"the alarm {name} reads what is inside the outside controller" * hidden
        if tag and tag.output:
            return f"the outside controller writes {name}, so the station cannot"
        if tag and tag.clock:
            return f"{name} tells the simulation's clock"
        if tag and tag.inside and isinstance(command, Force):
            return f"{name} is the outside controller's own, so force it there"
        if tag and tag.inside and isinstance(command, Set) and not tag.writable:
            return f"{name} is only read from the outside controller"
        if command.do == "unforce" or (tag and isinstance(command, Set | Force)):
            return ""
        if command.do == "act" and split(name)[1] == PRESS and self.is_button(split(name)[0]):
            return ""
        if name in whole.tags and isinstance(command, Set | Force):
            fix = 'to reach it, give the tag inside = "DEVICE" and its address there'
            return f"{name} is inside the outside controller; {fix}"
        if owner := member_of(name, self.whole.layout.blocks):
            return f"{owner[0]} does not run, since an outside controller is in control"
        if isinstance(command, Set | Force) and split(name)[0] not in whole.tags:
            # A misspelt name is refused as ever, with the likely one.
            return ""
        asked = f"{command.do} {name}".strip()
        return f'"{asked}" cannot reach the outside controller; use its own buttons'

    def is_button(self, name: str) -> bool:
        """Whether a tag is a bool input that no plant drives."""
        tag = self.spec.tags.get(name)
        return bool(tag and tag.input and tag.writable and tag.kind == "bool")

    def pages(self) -> list[Page]:
        """The project's pages of the process, with only what can be seen."""

        def seen(names: list[str]) -> list[str]:
            return [name for name in names if name.partition("[")[0] in self.layout.tags]

        found = []
        for page in pages_of(self.whole.layout):
            trend = [left for pens in page.trend or () if (left := seen(pens))] or None
            groups = page.groups and [(title, seen(names)) for title, names in page.groups]
            found.append(
                replace(page, loops=[], sequences=[], interlocks=[], trend=trend, groups=groups)
            )
        return found

    def mimics(self) -> dict[str, Mimic]:
        """The project's mimics. A reading from inside the controller is left out, and a part of
        the plant that would show one is drawn as unknown.
        """
        mimics, setpoints = mimics_of(self.whole), self._setpoints()
        for mimic in mimics.values():
            bindings, mimic.bindings = mimic.bindings, []
            for binding in bindings:
                if binding["show"] == "setpoint":
                    setpoint = setpoints.get(self._unfiltered(binding["tag"]), "")
                    binding |= {"tag": setpoint, "show": "value"}
                elif mimic.implied and "tag" in binding:
                    binding["tag"] = self._unfiltered(binding["tag"])
                subject = binding.get("tag", binding.get("block"))
                if subject is None or ("tag" in binding and subject in self.layout.tags):
                    mimic.bindings.append(binding)
                elif binding["show"] in _PART_OF_THE_PLANT:
                    mimic.bindings.append({"element": binding["element"], "show": "broken"})
                else:
                    mimic.hidden.append(binding["element"])
        return mimics

    def _setpoints(self) -> dict[str, str]:
        """The setpoint of each measurement, as the project's own loops pair them."""
        pairs: dict[str, str] = {}
        for block in self.whole.layout.blocks.values():
            wired, ports = block.spec.input_tags | block.spec.outputs, block.loop_ports
            measured, wanted = (wired.get(ports.get(part, "")) for part in ("pv", "sp"))
            if measured and wanted:
                pairs.setdefault(self._unfiltered(measured), self._unfiltered(wanted))
        return pairs

    def _unfiltered(self, name: str) -> str:
        """The visible tag of which this one is a filtered or ramped copy, or else itself."""
        sources = self._sources
        for _ in sources:
            if name in self.spec.tags or name not in sources:
                break
            name = sources[name]
        return name

    @cached_property
    def _sources(self) -> dict[str, str]:
        blocks = self.whole.layout.blocks.values()
        return {copy: source for block in blocks for copy, source in block.smooths.items()}


class _WrittenOutputs(Outputs):
    """No limit, safe value or interlock of scanrig's acts on what another controller writes."""

    def __init__(self, image: Image) -> None:
        super().__init__(image, (), 0.0)

    def arbitrate(self, now: float, dt: float, running: bool) -> dict[str, Any]:
        image = self._image
        self.applied = {name: image.values[image.slot(name)] for name in self.applied}
        return self.applied


def _without_logic(spec: ProjectSpec) -> ProjectSpec:
    seen = {name for name, tag in spec.tags.items() if tag.device or tag.inside or tag.sample}
    driven = set(spec.sensors.values())

    def passive(name: str, tag: TagSpec) -> TagSpec:
        by_hand = bool(tag.input) and name not in driven and not tag.clock
        band = tag.normal_band if tag.normal_band and tag.normal_band.around in seen else None
        keys = {"writable": by_hand or bool(tag.inside and tag.writable), "normal_band": band}
        unused = {"calibration": None, "max_age": None, "manual": False}
        return tag.model_copy(update=keys | unused)

    # Here the loss of any device is worth an alarm, also of one that only the plant talks to.
    devices = {n: it.model_copy(update={"plant_connects": False}) for n, it in spec.devices.items()}
    deadband = {name: it for name, it in spec.history.deadband.items() if name in seen}
    return spec.model_copy(
        update={
            **{table: {} for table in _LOGIC},
            "tasks": {name: TaskSpec(period=it.period) for name, it in spec.tasks.items()},
            "devices": devices,
            "tags": {name: passive(name, tag) for name, tag in spec.tags.items() if name in seen},
            "history": spec.history.model_copy(update={"deadband": deadband}),
            "scenario": ScenarioSpec(seed=spec.scenario.seed, gives_way=spec.scenario.gives_way),
            "plot": PlotSpec(),
        }
    )


def _with_alarms(whole: Project, spec: ProjectSpec) -> ProjectSpec:
    """Add the alarms that read only what can be seen. One may read another."""
    alarms, layout = dict(whole.spec.alarms), whole.layout
    seen = Program(spec, whole.catalog).image.tags.keys()
    while True:
        unseen = layout.tags.keys() - seen - {layout.alarms[name].signal for name in alarms}
        blind = [
            name
            for name, it in alarms.items()
            for text in filter(None, (it.when, it.suppress_when))
            if not unseen.isdisjoint(Expression.names_in(text))
        ]
        if not blind:
            break
        alarms = {name: it for name, it in alarms.items() if name not in blind}
    scada = spec.scada
    if scada.modbus:
        gone = unseen | {f"{name}.state" for name in unseen}
        gone |= {f"{name}.mode" for name in (*layout.blocks, *layout.tags)} - seen
        registers = {name: it for name, it in scada.modbus.registers.items() if name not in gone}
        modbus = scada.modbus.model_copy(update={"registers": registers})
        scada = scada.model_copy(update={"modbus": modbus})
    return spec.model_copy(update={"alarms": alarms, "scada": scada})
