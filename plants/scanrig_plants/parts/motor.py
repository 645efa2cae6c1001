"""A motor with its starter, as a controller sees it."""

from scanrig import (
    TOLERANCE,
    Duration,
    Parameters,
    Plant,
    input_port,
    malfunction,
    output_port,
    state,
)


class MotorParameters(Parameters):
    """How fast the starter and the shaft follow."""

    feedback_delay: Duration = 0.5
    """How long `running` takes to show a start or a stop. A shorter one never shows."""
    ramp_time: Duration = 0.0
    """How long the shaft takes from rest to full speed, and back."""


class Motor(Plant):
    """A motor with a run feedback that comes late, and an overload relay. It starts at rest."""

    params: MotorParameters

    run: bool = input_port("The run command")
    setpoint: float = input_port("The speed at which it runs", unit="%", default=100.0)
    reset_trip: bool = input_port(
        "Resets the overload relay. Unwired, a trip ends with its fault", default=False
    )
    running: bool = output_port("The run feedback")
    tripped: bool = output_port("The overload relay has tripped")
    healthy: bool = output_port("The opposite of `tripped`, for a fail-safe contact")
    speed: float = output_port("The speed of the shaft", unit="%")

    trip: float = malfunction("The overload relay trips, and the motor stops")
    no_start: float = malfunction("The contactor does not close")
    welded: float = malfunction("The contactor, once closed, does not open")
    no_feedback: float = malfunction("The motor runs, but its feedback stays off")

    energised: bool = state(False, "The contactor is closed")
    waited: float = state(0.0, "How long the feedback has been behind", unit="s")

    def reset(self) -> None:
        self.healthy = True

    def step(self, dt: float) -> None:
        p = self.params
        latched = self.tripped and "reset_trip" in self.wired and not self.reset_trip
        self.tripped = bool(self.trip or latched)
        self.healthy = not self.tripped
        held = self.welded if self.energised else False
        closes = self.run and (self.energised or not self.no_start)
        self.energised = bool(held or closes) and self.healthy

        contact = self.energised and not self.no_feedback
        self.waited = self.waited + dt if contact != self.running else 0.0
        if self.waited >= p.feedback_delay - TOLERANCE:
            self.running, self.waited = contact, 0.0

        wanted = min(max(self.setpoint, 0.0), 100.0) if self.energised else 0.0
        reach = 100 * dt / p.ramp_time if p.ramp_time else 100.0
        self.speed = min(max(wanted, self.speed - reach), self.speed + reach)
