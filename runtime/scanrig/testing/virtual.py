"""Run a test in virtual time, in memory or in lock-step through a bus."""

from contextlib import closing

from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import RunError
from scanrig.simulation.steppers import open_stepper
from scanrig.testing.observation import Observation, Observer, unhappened
from scanrig.testing.trial import Trial


def observe_virtual(trial: Trial, via: str | None = None, drawn: bool = False) -> Observation:
    """Run the scenario to its end, or until the plant fails."""
    observer, end = Observer(trial, drawn), trial.duration + TOLERANCE
    try:
        stepper = open_stepper(trial.project, trial.seed, via)
        with closing(stepper.field):
            while stepper.next_time <= end:
                observer.events += stepper.step()
                observer.add(stepper.row, stepper.quality)
    except RunError as error:
        return Observation(observer.trace(), str(error))
    except KeyboardInterrupt:
        return Observation(observer.trace(), "interrupted", interrupted=True)
    return Observation(observer.trace(), notes=trial.doubts() + unhappened(stepper.script, trial))
