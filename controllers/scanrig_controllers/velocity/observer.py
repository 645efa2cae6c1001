"""Estimates what one outlet sensor cannot show, by running a model beside the process."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scanrig import Block, Model, Parameters, Plant, Vector, input_port, output_port, unknown

_NEEDED = {"input": ("velocity",), "output": ("outlet", "gradient", "source")}


class ModelObserverParameters(Parameters):
    """The model to run."""

    model: Model
    """A plant with the input `velocity` and the outputs `outlet`, `gradient` and `source`."""


class ModelObserver(Block):
    """Runs a model on the applied velocity, to give a ZD or ZGD block its α and f.

    An input with any other name goes to the model's input of that name. The model is not corrected
    from the sensor: at rest its own αv = f, so the loop has no offset however wrong the model is.
    """

    open_inputs = True

    params: ModelObserverParameters

    velocity: float = input_port("The velocity applied since the last scan. List it in `delayed`")
    run: bool = input_port("While this is false the model stands still", default=True)

    gradient: float = output_port("α, the slope of the model's profile at the outlet")
    source: float = output_port("f, the model's source term at the outlet")
    outlet: float = output_port("The model's outlet. It differs from the sensor as the model does")
    profile: Vector = output_port("The model's profile, from inlet to outlet")

    _model: Plant | None = None

    def configure(self) -> None:
        model, name = self.params.model.build(self.period), self.params.model.type
        for role, ports in _NEEDED.items():
            for port in ports:
                if port not in model.declared(role):
                    raise ValueError(f'model: "{name}" has no {role} "{port}", so it cannot serve')
        if "profile" in self.wired and "profile" not in model.declared("output"):
            raise ValueError(f'model: "{name}" has no output "profile"; unwire it')
        inputs = model.declared("input")
        for port in self.wired.keys() - self.members.keys():
            if port not in inputs:
                raise ValueError(f"the model has {unknown('input', port, inputs)}")
            if (inputs[port].kind == "vector") != bool(self.wired[port].length):
                raise ValueError(f'the model\'s input "{port}" is a {inputs[port].kind}')
        for port, member in inputs.items():
            if member.required and port != "velocity" and port not in self.wired:
                raise ValueError(f'the model needs its input "{port}"; add {port} = "TAG"')
        if self._model is not None:
            model.restore(self._model.snapshot())
        self._model = model

    @property
    def model(self) -> Plant:
        """The running copy of the plant."""
        assert self._model is not None
        return self._model

    def reset(self) -> None:
        self._publish()

    def step(self, now: float, dt: float) -> None:
        if self.run:
            for port, value in {"velocity": self.velocity, **self.inputs}.items():
                setattr(self.model, port, value)
            self.model.step(dt)
        self._publish()

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"model": self.model.snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self.model.restore(snapshot.get("model", {}))

    def is_finite(self) -> bool:
        return super().is_finite() and self.model.is_finite()

    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        inner = {f"model.{name}": shape for name, shape in self.model.array_shapes().items()}
        return super().array_shapes() | inner

    def _publish(self) -> None:
        for port in _NEEDED["output"]:
            setattr(self, port, float(getattr(self.model, port)))
        self.profile = np.array(getattr(self.model, "profile", ()), dtype=float)
