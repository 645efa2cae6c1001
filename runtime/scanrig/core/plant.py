"""The interface of a simulated process, and of a model that is handed to a controller."""

from collections.abc import Callable, Collection
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, model_validator

from scanrig.core.component import Component, Parameters
from scanrig.core.errors import InputError, ProblemsError
from scanrig.core.schema.table import explain


class Plant(Component):
    """A process model. Declare ports, state and `params`, and write `reset` and `step`.

    Both leave the true, noise-free values in the outputs. Sensor noise and the faults of sensors,
    actuators and links are added around the plant.
    """

    @classmethod
    def with_ports(
        cls, params: Parameters, inputs: Collection[str], outputs: Collection[str]
    ) -> type[Self]:
        """The class to build, given the wired ports' names. Raise ValueError to refuse them.

        A plant whose ports depend on its parameters returns a subclass that declares them.
        """
        return cls

    def take_first_inputs(self) -> None:
        """Bring the outputs into line with the inputs, which now have their first values.

        It is called before the first step, and may be called twice. A sensor starts settled by it.
        """

    def state_outputs(self) -> Collection[str]:
        """The outputs that no input can make jump, such as a level. They break a loop of parts."""
        return ()

    def step(self, dt: float) -> None:
        """Advance by `dt` seconds, with the inputs held. `dt` may be any positive time."""
        raise NotImplementedError


class Model(Parameters):
    """A parameter that hands a block its own copy of a plant: `{ type = ..., params = ... }`."""

    type: str
    """An installed plant type, or "my_module:MyPlant"."""
    params: dict[str, Any] = Field(default_factory=dict)
    """The model's parameters. They need not be the real plant's."""

    _build: Callable[[float], Plant] | None = PrivateAttr(None)

    def build(self, period: float) -> Plant:
        """A new instance, in its initial state."""
        assert self._build is not None
        return self._build(period)

    @model_validator(mode="after")
    def _find(self, info: ValidationInfo) -> Self:
        if not info.context:
            raise ValueError("a model is found through a project; load one")
        try:
            plant: type[Plant] = info.context.plant(self.type)
            params = plant.params_model.model_validate(self.params, context=info.context)
        except InputError as error:
            raise ValueError(str(error)) from None
        except ValidationError as error:
            problems = ProblemsError(*explain(error, plant.params_model, "params"))
            raise ValueError(str(problems).replace("\n", "; ")) from None
        ported = plant.with_ports(params, (), ())
        self._build = lambda period: ported(params, period)
        return self
