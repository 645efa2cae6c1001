"""The bioreactor in virtual time, through link losses and restarts."""

import json
import random

from scanrig import load
from scanrig.core import snapshots
from scanrig.core.carry_over import outline, resume
from scanrig.core.schedule import NANOSECONDS, Schedule
from scanrig.core.schema.scenario import EventSpec
from scanrig.simulation.steppers import open_stepper

LONGEST_OUTAGE = 60


def worst_error(days, hours_between, seed):
    """The core's largest true distance from 37 °C, and the number of outages.

    The culture's heat climbs to the example's highest load within the first third.
    """
    end, chance = days * 86400, random.Random(seed)
    events = [
        {"at": 0, "disturb": {"load": 20}},
        {"at": 1, "disturb": {"load": 100}, "ramp": end / 3},
    ]
    device = {"devices": {"reactor": {"watchdog": "10s"}}}
    project = load("bioreactor", [{"scenario": {"duration": end, "events": events}}, device])
    stepper, shape = open_stepper(project, seed), outline(project.new_program())
    core, worst, outages, due = stepper.symbols["plant.core_temp"].slot, 0.0, 0, 1800.0
    while (now := stepper.next_time) < end:
        if now >= due:
            outages, due = outages + 1, now + chance.uniform(0.1, 1.9) * 3600 * hours_between
            seconds = chance.choice([LONGEST_OUTAGE, chance.randint(1, LONGEST_OUTAGE)])
            if outages % 2:
                fault = {"kind": "link_loss", "duration": seconds}
                stepper.field.perform(EventSpec.model_validate({"at": 0, "fault": fault}))
            else:
                stored = json.loads(json.dumps(snapshots.take(stepper.program)))
                stepper.field.actuate(project.spec.safe_outputs())
                stepper.program = project.new_program()
                resume(stepper.program, stored, shape, only_retained=True)
                stepper.schedule = Schedule(project.spec.tasks, int(now + seconds) * NANOSECONDS)
        stepper.step()
        worst = max(worst, abs(stepper.row[core] - 37))
    return worst, outages
