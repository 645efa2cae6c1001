"""The block of skid.toml."""

from typing import Annotated, Literal

from scanrig import Argument, Block, Duration, Parameters, action, input_port, output_port, state


class CounterParameters(Parameters):
    most: float = 100.0


class Counter(Block):
    params: CounterParameters

    pulse: bool = input_port("Counts one")
    seen: float = input_port("Any value, to show what a block reads")
    out: float = output_port("The count", manipulated=True)
    echo: float = output_port("What it read")
    count: float = state(0.0, "The count")

    def step(self, now, dt):
        self.count += self.pulse
        self.out, self.echo = self.count, self.seen

    @action(
        "Start again from a value",
        arguments=lambda it: {
            "value": Argument("The new count", "shots", (0, it.params.most), default=0)
        },
    )
    def preset(self, value):
        self.count = value

    @action("Go back to zero", refusal=lambda it: None if it.count else "it is at zero")
    def clear(self):
        self.count = 0.0

    @action("Correct the count", role="engineer")
    def correct(
        self,
        way: Literal["up", "down"],
        by: Annotated[int, Argument("How many", range=(1, 9))] = 1,
        twice: bool = False,
        took: Duration = 30.0,
    ):
        self.count += (by if way == "up" else -by) * (1 + twice) + took / 60
