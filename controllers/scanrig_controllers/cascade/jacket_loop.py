"""The inner loop: a P controller on the jacket's temperature."""

from pydantic import Field

from scanrig import Block, Limit, Parameters, input_port, output_port


class JacketLoopParameters(Parameters):
    """The inner loop has one gain."""

    kp: float = Field(gt=0)
    """Proportional gain, kjp, in K/K."""


class JacketLoop(Block):
    """Asks for the inlet temperature that brings the jacket to its setpoint."""

    params: JacketLoopParameters

    pv: float = input_port("Jacket temperature, Tj", unit="°C")
    sp: float = input_port("Its setpoint, uc", unit="°C", feedback=True)
    out: float = output_port("Demanded inlet temperature", unit="°C")

    def step(self, now: float, dt: float) -> None:
        # Eq. 7, with the bias Tj that the paper omits. Without it the loop stalls short.
        self.out = self.pv + self.params.kp * (self.sp - self.pv)

    def track(self, port: str, applied: float, limit: Limit) -> None:
        self.pass_up("sp", self.pv + (applied - self.pv) / self.params.kp, limit)
