"""The plant whose ports are the variables of an FMU."""

import base64
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, cast

from pydantic import Field, ValidationInfo, field_validator

from scanrig import (
    Assignments,
    InputError,
    Parameters,
    Plant,
    PlantEnded,
    PositiveDuration,
    Vector,
    format_duration,
    input_port,
    output_port,
    state,
    unknown,
)
from scanrig_plants.fmu.archive import Archive, FmuVariable, read_archive
from scanrig_plants.fmu.instance import FmuInstance
from scanrig_plants.fmu.values import from_fmu, start_values, to_fmu

MAX_UNWIRED_VALUES = 1000
MAX_ARRAY_LENGTH = 100_000
MAX_STEPS_PER_SCAN = 100_000
# A share of a step. Sums of periods miss a whole number of steps by rounding alone.
_ROUNDING = 1e-6


class FmuParameters(Parameters):
    """Which FMU, and how it starts."""

    model_exchange: bool = False
    """Solve its equations here, even if it also offers co-simulation with a solver of its own."""
    file: Path
    """The .fmu file, counted from the project's folder."""
    start: Assignments = Field(default_factory=dict)
    """Parameters and start values, by the FMU's own names."""
    step: PositiveDuration | None = None
    """The longest communication step. Default: one step a scan."""
    time_unit: PositiveDuration = 1.0
    """How long one unit of the model's own time is: "1h" for a model that counts hours."""

    @property
    def archive(self) -> Archive:
        """What the file offers."""
        return read_archive(self.file, self.model_exchange)

    @field_validator("file")
    @classmethod
    def _find(cls, file: Path, info: ValidationInfo) -> Path:
        path = (info.context.folder / file if info.context else file).absolute()
        read_archive(path, info.data.get("model_exchange", False))
        return path

    @field_validator("start")
    @classmethod
    def _check(cls, start: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "file" in info.data:
            archive = read_archive(info.data["file"], info.data.get("model_exchange", False))
            list(start_values(archive, start))
        return start


class Fmu(Plant):
    """An FMU of FMI 2 or 3, of either kind. Its variables are the ports. Needs `scanrig[fmu]`."""

    params: FmuParameters

    _clock: float = state(0.0, "The model's own time, in its `time_unit`")
    _owed: float = state(0.0, "Time too short for a step of a model with a fixed step", unit="s")

    _archive: ClassVar[Archive]
    _made_for: ClassVar[Parameters | None] = None
    _inputs: ClassVar[dict[str, FmuVariable]] = {}
    _outputs: ClassVar[dict[str, FmuVariable]] = {}

    @classmethod
    def with_ports(
        cls, params: Parameters, inputs: Collection[str], outputs: Collection[str]
    ) -> type[Self]:
        assert isinstance(params, FmuParameters)
        archive = params.archive
        variables = {cls._port_name(name): v for name, v in archive.variables.items()}
        driven = _choose(variables, "input", inputs)
        shown = _choose(variables, "output", outputs)
        if both := set(inputs) & set(outputs):
            raise ValueError(f'"{min(both)}" is wired both as an input and as an output')
        driven = {port: v for port, v in driven.items() if port not in shown}
        body: dict[str, Any] = {"_archive": archive, "_made_for": params}
        body |= {"_inputs": driven, "_outputs": shown, "__module__": __name__}
        body |= {p: input_port(v.description, unit=v.unit, default=0.0) for p, v in driven.items()}
        body |= {p: output_port(v.description, unit=v.unit) for p, v in shown.items()}
        body["__annotations__"] = {
            port: Vector if v.length else bool if v.type == "Boolean" else float
            for port, v in (driven | shown).items()
        }
        return cast(type[Self], type(cls.__name__, (cls,), body))

    def configure(self) -> None:
        if self.params != self._made_for:
            raise ValueError(
                "the file, step and start values of an FMU are set before the run; "
                "disturb one of its inputs or tunable parameters"
            )
        if self.period > MAX_STEPS_PER_SCAN * (self.params.step or self.period):
            raise ValueError(f'"step" gives more than {MAX_STEPS_PER_SCAN:,} steps a scan')
        for port, variable in self._inputs.items():
            if (wire := self.wired.get(port)) and wire.length != variable.length:
                raise ValueError(
                    f'"{port}" takes {variable.length} numbers; '
                    f'set length = {variable.length} on tag "{wire.tag}"'
                )

    def reset(self) -> None:
        self._model = FmuInstance(self._archive, start_values(self._archive, self.params.start))
        self._clock = self._archive.start_time
        self._ended_at: float | None = None
        self._read(self._inputs | self._outputs)
        self._sent = {port: to_fmu(v, getattr(self, port)) for port, v in self._inputs.items()}

    def step(self, dt: float) -> None:
        if self._ended_at is not None:
            raise self._end(self._ended_at)
        for port, variable in self._inputs.items():
            # Setting a tunable parameter makes some solvers restart, even with the same value.
            if (values := to_fmu(variable, getattr(self, port))) != self._sent[port]:
                self._model.write(variable, values)
                self._sent[port] = values
        if self._archive.varies_its_step:
            count = max(math.ceil(dt / (self.params.step or dt) - _ROUNDING), 1)
            length = dt / count
        else:
            length = self.params.step or self.period
            count = math.floor((self._owed + dt) / length + _ROUNDING)
            self._owed += dt - count * length
        length /= self.params.time_unit
        for _ in range(count):
            if self._ended_at is None:
                self._ended_at = self._model.step(self._clock, length)
            self._clock += length
        # A model that ends just as the scan does has still simulated all of it.
        if self._ended_at is not None and self._ended_at < self._clock - _ROUNDING * length:
            raise self._end(self._ended_at)
        if count:
            self._read(self._outputs)

    def snapshot(self) -> dict[str, Any]:
        # The rig is also snapshotted just to be looked at, so only going back is refused.
        if self._archive.one_way:
            return super().snapshot()
        try:
            saved = base64.b64encode(self._model.save()).decode()
        except ValueError as error:
            raise InputError(str(error)) from None
        model: dict[str, Any] = {
            "token": self._archive.token,
            "state": saved,
            "sent": dict(self._sent),
        }
        if self._archive.exchange:
            model["exchange"] = True
        if self._ended_at is not None:
            model["ended_at"] = self._ended_at
        return super().snapshot() | {"_model": model}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if self._archive.one_way:
            raise InputError(
                f"{self._archive.path.name} cannot store its state, so it cannot go back to a "
                f"snapshot; {self._archive.one_way}"
            )
        model = snapshot.get("_model", {})
        # The bytes are the model's own memory. Another build may crash on them.
        made_by = model.get("token"), model.get("exchange", False)
        if made_by != (self._archive.token, bool(self._archive.exchange)):
            raise InputError(f"the snapshot is of another model than {self._archive.path.name}")
        try:
            self._model.load(base64.b64decode(model["state"]))
        except ValueError as error:
            raise InputError(str(error)) from None
        self._sent |= model["sent"]
        self._ended_at = model.get("ended_at")
        super().restore(snapshot)

    def _end(self, reached: float) -> PlantEnded:
        lasted = max(reached - self._archive.start_time, 0.0) * self.params.time_unit
        name, after = self._archive.path.name, format_duration(round(lasted, 6))
        return PlantEnded(f"{name} ended the simulation itself, after {after}")

    def _read(self, ports: Mapping[str, FmuVariable]) -> None:
        read = self._model.read(ports.values())
        for (port, variable), values in zip(ports.items(), read, strict=True):
            setattr(self, port, from_fmu(variable, values))

    @classmethod
    def _port_name(cls, name: str) -> str:
        """Ports are attributes, so a variable such as `reset` has to step aside."""
        own = (
            "params",
            "period",
            "wired",
            "_archive",
            "_model",
            "_sent",
            "_ended_at",
            *cls.members,
        )
        return f"{name}_" if name in own or hasattr(cls, name) else name


def _choose(
    variables: Mapping[str, FmuVariable], role: str, wired: Collection[str]
) -> dict[str, FmuVariable]:
    """The wired variables, and the model's other inputs or outputs as far as the limit allows."""
    natural = {
        port: v
        for port, v in variables.items()
        if v.is_numeric and (v.causality == role or (v.tunable and role == "input"))
    }
    chosen = {}
    for port in wired:
        variable = variables.get(port)
        if variable is None:
            # Any variable can be measured, but the outputs are the likelier choice.
            message = unknown(f"{role} variable", port, natural)
            wider = unknown("variable", port, variables)
            raise ValueError(wider if "mean" in wider and "mean" not in message else message)
        if not variable.is_numeric:
            raise ValueError(f'"{port}" is a {variable.type}; a tag holds numbers or a bool')
        if role == "input" and port not in natural:
            fix = 'give it a value in "start"' if variable.has_start else "wire it as an output"
            raise ValueError(f'"{port}" is neither an input nor a tunable parameter; {fix}')
        if (variable.length or 1) > MAX_ARRAY_LENGTH:
            raise ValueError(f'"{port}" is longer than the limit of {MAX_ARRAY_LENGTH:,}')
        chosen[port] = variable
    room = MAX_UNWIRED_VALUES
    for port, variable in sorted(natural.items(), key=lambda pair: pair[1].tunable):
        if port not in chosen and variable.length != 0 and (size := variable.length or 1) <= room:
            chosen[port], room = variable, room - size
    return chosen
