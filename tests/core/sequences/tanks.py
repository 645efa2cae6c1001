"""The project that the sequences' tests share, and ways to command and restart it."""

import json

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, check_reload, outline, resume
from scanrig.core.commands import Act
from scanrig.core.program import Program
from scanrig.core.schedule import Schedule
from scanrig.core.sequences.status import status_of
from tests.racks import Rack

TAGS = """
[tags]
level  = { input = "io", unit = "L" }
air    = { input = "io" }
pump   = { output = "io", safe = 0, range = [0, 100] }
jacket = { output = "io", safe = 0, range = [0, 100] }
wanted = { initial = 20.0, writable = true, range = [0, 60] }
count  = { initial = 0, integer = true, writable = true }
stage  = { initial = "empty", states = ["empty", "full"], writable = true }

[blocks.loop]
type = "pid"
inputs = { pv = "air", sp = "wanted" }
outputs = { out = "jacket" }
params = { kp = 1.0 }

[alarms.no_air]
when = "air < 1"
"""

FILL = """
[sequences.fill]
hold_when = "alarm.no_air"
on_hold = { pump = 0 }
on_abort = { pump = 0 }

[sequences.fill.parameters]
target = { default = 40, range = [0, 80], unit = "L" }

[[sequences.fill.steps]]
name = "check"
prompt = "Is the drain shut?"

[[sequences.fill.steps]]
name = "pumping"
set = { pump = 50, wanted = 37 }
until = "level >= target"
timeout = "10min"

[[sequences.fill.steps]]
name = "settling"
set = { pump = 0 }
wait = "30s"
"""


def tank(sequences=FILL):
    return Rack.of(TAGS + sequences).scan(level=0, air=5)


def steps(*tables, head="", name="fill"):
    """A sequence from the inline tables of its steps."""
    return f"[sequences.{name}]\n{head}\nsteps = [{', '.join(f'{{ {it} }}' for it in tables)}]\n"


def act(rack, action, /, **args):
    return rack.do(Act(name=action if "." in action else f"fill.{action}", args=args))


def pumping():
    return act(act(tank(), "start").scan(), "confirm").scan()


def where(rack, name="fill"):
    """The state and the step, as the signals show them."""
    tags = rack.program.image.tags
    return tuple(tags[it].shown(rack[it]) for it in (f"{name}.state", f"{name}.step"))


def status(rack, name="fill"):
    return status_of(rack.program.sequences[name])


def _after(rack, tables, take_up):
    old = rack.program
    new = Rack.of(TAGS + tables) if tables is not None else Rack(Program(old.project, old.catalog))
    stored = json.loads(json.dumps(snapshots.take(old), allow_nan=False))
    take_up(new.program, stored, outline(Program(old.project, old.catalog)))
    new.schedule = Schedule(old.project.tasks, rack.schedule.next_deadline())
    return new


def after_power_cut(rack, tables=None):
    return _after(rack, tables, lambda *given: resume(*given, only_retained=True))


def reloaded(rack, tables=None):
    def take_up(program, *rest):
        check_reload(rack.program, program)
        carry_over(program, *rest)

    return _after(rack, tables, take_up)
