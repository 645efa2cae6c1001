"""The solver for a model-exchange FMU, which brings its equations and events but no solver."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

TOLERANCE = 1e-8
"""The loosest relative tolerance. The solver starts afresh in every step, and the errors add up."""
MAX_STATES = 2000
MAX_SOLVER_STEPS = 100_000
MAX_EVENTS = 1000
"""In one step, and also the rounds that one event may take to settle."""

# A share of a step. A sum of periods misses the time of an event by rounding alone.
_ROUNDING = 1e-6
# CVode refuses to cross a span that is only a few roundings of the time long.
_SHORTEST_SPAN = 1e-14
_ONE_STEP, _AT_ROOT = 2, 2
_TRY_A_SHORTER_STEP, _GIVE_UP = 1, -1
_FATAL = 4


class Integrator:
    """Steps an initialised model with the CVode that FMPy carries, and handles its events.

    The solver keeps no history from one `step` to the next. Inputs jump there anyway, and so
    `time` and `next_event` are all that a snapshot needs besides the model's own state.
    """

    def __init__(
        self, model: Any, sizes: tuple[int, int], time: float, tolerance: float | None
    ) -> None:
        """`model` is FMPy's, in event mode. `sizes` counts its states and event indicators."""
        self.time, self.next_event = time, math.inf
        """Both are on the model's own clock."""
        self.ended = False
        """The model has asked for the simulation to end, at `time`."""
        self._model, (self._states, indicators) = model, sizes
        if self._states > MAX_STATES:
            raise RuntimeError(
                f"it has more than the limit of {MAX_STATES:,} states; export it for co-simulation"
            )
        third = hasattr(model, "updateDiscreteStates")
        self._update = model.updateDiscreteStates if third else model.newDiscreteStates
        self._derivatives = model.getContinuousStateDerivatives if third else model.getDerivatives
        self._indicators = (ctypes.c_double * indicators)()
        self._failure: Exception | None = None
        self._in_event = True
        self._settle()
        self._start_solver(min(tolerance or TOLERANCE, TOLERANCE))

    def interrupt(self) -> None:
        """Make ready for an input to jump. The next `step` lets the model react."""
        if not self._in_event:
            self._model.enterEventMode()
            self._in_event = True

    def step(self, end: float) -> None:
        """Advance to this time on the model's clock, or until it has `ended`."""
        slack = _ROUNDING * (end - self.time)
        for _ in range(MAX_EVENTS):
            self._settle()
            if self.ended:
                return
            timed = self.next_event <= end + slack
            if not timed and self.time >= end:
                return
            if self._integrate(self.next_event if timed else end) or timed:
                self.interrupt()
        raise RuntimeError(
            f"it has over {MAX_EVENTS:,} events in one step, by its time {self.time:g}; give its "
            'switches some hysteresis, or shorten "step"'
        )

    def resume(self, time: float, next_event: float, ended: bool) -> None:
        """Go on from a snapshot, whose state the model has just taken up."""
        self.time, self.next_event, self.ended, self._in_event = time, next_event, ended, False

    def _settle(self) -> None:
        """Finish the event under way, if there is one."""
        if self.ended or not self._in_event:
            return
        for _ in range(MAX_EVENTS):
            again, self.ended, _, _, is_planned, planned = self._update()
            if self.ended:
                return
            if not again:
                self.next_event = planned if is_planned and planned > self.time else math.inf
                self._model.enterContinuousTimeMode()
                self._in_event = False
                return
        raise RuntimeError(f"its event at its time {self.time:g} never settles")

    def _integrate(self, end: float) -> bool:
        """Advance to `end` or to the first state or step event. True if there is such an event."""
        model, solver = self._model, self._solver
        if end - self.time <= _SHORTEST_SPAN * abs(end):
            self.time = max(end, self.time)
            model.setTime(self.time)
            return False
        solver.reset(self.time)
        self._stop_at(solver.cvode_mem, end)
        sides, reached = self._sides(), ctypes.c_double()
        for _ in range(MAX_SOLVER_STEPS):
            self._failure = None
            flag = self._cvode(solver.cvode_mem, end, solver.x, ctypes.byref(reached), _ONE_STEP)
            if flag < 0:
                said = solver.error_info[-1] if solver.error_info else f"code {flag}"
                raise self._failure or RuntimeError(f"the solver gave up: {said}")
            self.time = reached.value
            self._put(self.time, solver.px)
            # CVode overlooks an indicator that starts from exactly zero.
            crossed = flag == _AT_ROOT or sides != self._sides()
            # The argument leaves the model free to be set back to an earlier snapshot.
            wants_event, self.ended = model.completedIntegratorStep(False)
            if crossed or wants_event or self.ended or self.time >= end:
                return bool(crossed or wants_event) and not self.ended
        raise RuntimeError(f"the solver is stuck at the model's time {self.time:g}")

    def _sides(self) -> list[bool]:
        if self._indicators:
            self._model.getEventIndicators(self._indicators, len(self._indicators))
        return [value > 0 for value in self._indicators]

    def _put(self, time: float, states: Any) -> None:
        self._model.setTime(time)
        if self._states:
            self._model.setContinuousStates(states, self._states)

    def _start_solver(self, tolerance: float) -> None:
        try:
            from fmpy import sundials
            from fmpy.sundials.libraries import sundials_cvode
        except OSError:
            raise RuntimeError(
                "FMPy has no solver for this computer; export it for co-simulation"
            ) from None
        model, values = self._model, sundials.NV_DATA_S

        def rates(time: float, states: Any, result: Any, _: Any) -> None:
            self._put(time, values(states))
            if not self._states:
                # FMPy gives such a model a dummy state, so that its events are still found.
                values(result)[0] = 0.0
                return
            self._derivatives(found := values(result), self._states)
            if not math.isfinite(sum(found[: self._states])):
                raise RuntimeError(f"a derivative is not finite at its time {time:g}")

        def indicators(time: float, states: Any, result: Any, _: Any) -> None:
            self._put(time, values(states))
            model.getEventIndicators(result, len(self._indicators))

        # FMPy's own callbacks would lose the model's errors, and go on with wrong numbers.
        callbacks = {"f": self._guarded(rates), "g": self._guarded(indicators)}
        own = {name: staticmethod(callback) for name, callback in callbacks.items()}
        self._solver = type("Solver", (sundials.CVodeSolver,), own)(
            nx=self._states,
            nz=len(self._indicators),
            get_x=model.getContinuousStates,
            get_nominals=model.getNominalsOfContinuousStates,
            startTime=self.time,
            relativeTolerance=tolerance,
            **dict.fromkeys(["set_x", "get_dx", "get_z", "set_time", "input"]),
        )
        self._cvode, self._stop_at = sundials.CVode, sundials_cvode.CVodeSetStopTime
        self._stop_at.argtypes = [ctypes.c_void_p, ctypes.c_double]

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., int]:
        """A callback that tells CVode of a failure, since no exception can pass through C."""

        def guarded(*arguments: Any) -> int:
            try:
                callback(*arguments)
            except Exception as failure:
                self._failure = self._failure or failure
                # A trial step may leave the model's domain where the solution does not.
                return _GIVE_UP if getattr(failure, "status", 0) >= _FATAL else _TRY_A_SHORTER_STEP
            return 0

        return guarded
