"""Run a test in virtual time, in memory or in lock-step through a bus."""

from contextlib import closing

from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import PlantEnded, RunError
from scanrig.simulation.steppers import open_stepper
from scanrig.testing.observation import Observation, Observer, unhappened
from scanrig.testing.trial import Trial


def observe_virtual(trial: Trial, via: str | None = None, drawn: bool = False) -> Observation:
    """Run the scenario to its end, or until the plant fails or ends."""
    observer, end = Observer(trial, drawn), trial.duration + TOLERANCE
    script = trial.script()
    try:
        stepper = open_stepper(trial.project, trial.seed, via)
        stepper.script = script
        with closing(stepper.field):
            while script.origin is None or stepper.next_time <= script.origin + end:
                observer.events += stepper.step()
                observer.add(stepper.row, stepper.quality)
    except PlantEnded as early:
        notes = [*trial.doubts(), *unhappened(script, trial), str(early)]
        return Observation(observer.trace(script.origin), notes=notes, plant_ended=True)
    except RunError as error:
        return Observation(observer.trace(script.origin), str(error))
    except KeyboardInterrupt:
        return Observation(observer.trace(script.origin), "interrupted", interrupted=True)
    notes = trial.doubts() + unhappened(script, trial)
    return Observation(observer.trace(script.origin), notes=notes)
