"""The trainer's parts, stepped by hand instead of by the clock."""

from contextlib import contextmanager

from pydantic import TypeAdapter

from scanrig.core.commands import OperatorCommand
from scanrig.messaging.instructions import Request
from scanrig.messaging.messages import Actor
from scanrig.project.loading import load
from scanrig.project.outside import OutsideView
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.served.bus_field import BusField
from scanrig.simulation.served.outside_field import OutsideField
from scanrig.simulation.served.served_field import ServedField
from scanrig.simulation.stepper import Stepper
from scanrig.training.debriefs import Debriefs
from scanrig.training.instructor import Instructor
from scanrig.training.library import Library
from scanrig.training.outside import OutsideStepper
from scanrig.training.pacer import Pacer
from scanrig.training.snapshots import Snapshots
from scanrig.training.timeline import Timeline

EPOCH = 1_000_000.0
TEACHER = Actor("teacher", "engineer", "test")

_REQUEST, _COMMAND = TypeAdapter(Request), TypeAdapter(OperatorCommand)


class Classroom:
    def __init__(self, project, field, folder):
        self.project, self.field, self.news = project, field, []
        stepper = OutsideStepper if isinstance(field, OutsideField) else Stepper
        self.stepper = stepper(project, check_simulation(project), field)
        self.debriefs, self.snapshots = Debriefs(folder), Snapshots(folder, project)
        self.pacer = Pacer(self.news.append, 1000.0)
        self.timeline = Timeline(self.stepper, self.debriefs, self.pacer.publish, EPOCH)
        self.pacer.timeline = self.timeline
        self.instructor = Instructor(self.pacer, self.timeline, self.snapshots)
        self.pacer.set_pace(1000.0, frozen=True)
        self.pacer.step()

    def instruct(self, do, **keys):
        return self.instructor.obey(_REQUEST.validate_python({"do": do, **keys}))

    def order(self, do, **keys):
        return self.timeline.command(_COMMAND.validate_python({"do": do, **keys}), "trainee")

    def start(self, exercise, trainee=None):
        library = Library(self.project)
        self.instructor.start(library.read(library.add(str(exercise))), trainee)
        while self.timeline.phase == "preparing":
            self.pacer.step()
        self.instruct("pace", speed=1000.0)

    def run_to(self, time):
        """Every signal and quality of every scan up to this time, as text that shows every bit."""
        rows = []
        while self.stepper.next_time <= time + 1e-9:
            self.pacer.step()
            rows.append(self.row())
        return rows

    def row(self):
        values = [it.tolist() if hasattr(it, "tolist") else it for it in self.stepper.row]
        return repr((values, self.stepper.quality, self.states()))

    def states(self):
        alarms = self.stepper.program.alarms.by_name
        return {name: it.state for name, it in alarms.items() if it.state != "normal"}

    def value(self, signal):
        return self.stepper.row[self.stepper.symbols[signal].slot]

    def debrief(self):
        return self.debriefs.read(self.timeline.attempt.debrief, TEACHER)


@contextmanager
def classroom(folder, project="bioreactor", settings=None, via=None, overlays=()):
    loaded = load(project, overlays, settings)
    field = BusField(loaded, None, via) if via else ServedField(loaded, None)
    try:
        yield Classroom(loaded, field, folder)
    finally:
        field.close()


@contextmanager
def outside_classroom(folder, project, settings):
    """As under `demo --external`, with the plant's Modbus port in `port`."""
    loaded = load(project, (), settings)
    field = OutsideField(loaded, None, None, "127.0.0.1", 1.0, print)
    try:
        room = Classroom(OutsideView(loaded), field, folder)
        room.port = int(field.places[0].url.rpartition(":")[2])
        yield room
    finally:
        field.close()
