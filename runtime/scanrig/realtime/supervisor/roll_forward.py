"""Brings a stored state up to a kill or a power cut, by doing the recorded scans after it again.

The recording is on the disk twice a second anyway, and a scan's inputs take far fewer bytes than
all that it changes. So while the recording is whole, `Memory` writes the state less often.
"""

from pathlib import Path

from scanrig.core import snapshots
from scanrig.core.scan import scan
from scanrig.project.catalog import FolderCatalog, NotShipped
from scanrig.project.documents import Layers
from scanrig.realtime.supervisor.memory import BY_COMMAND
from scanrig.realtime.supervisor.state_file import Found, State, read_mark, read_state
from scanrig.records.recording.reader import LastScans, Recording
from scanrig.records.recording.scans import unpack
from scanrig.records.replay.exactness import other_outputs
from scanrig.records.replay.setups import Setup


def read_newest_state(folder: Path) -> Found:
    """As `read_state`, but as of the last recorded scan. If that fails, it counts as damage."""
    state, damage = read_state(folder)
    # A backup has no mark, and no recording either.
    if state is None or state.recorded is None or read_mark(folder) is None:
        return Found(state, damage)
    try:
        last = Recording(folder).last_scans(state.recorded)
        state, trouble = _rolled_forward(state, last), last.damage
    except (Exception, NotShipped) as error:
        # Whatever it is, the stored state has every command and trip, and control must start.
        trouble = f"the last scans cannot be taken from the recording: {error}"
    return Found(state._replace(recorded=None), "; ".join(filter(None, [damage, trouble])))


def _rolled_forward(state: State, last: LastScans) -> State:
    head, wall = last.snapshot.head, last.snapshot.frame.first
    catalog = FolderCatalog(Path(head.path).parent, shipped_only=True)
    setup = Setup(Layers(head.path, head.document), catalog)
    program = setup.new_program()
    snapshots.restore(program, last.snapshot.state())
    for frame in last.frames:
        epoch, steps = unpack(frame, head)
        for step in steps:
            outputs = scan(program, step.now, step.due, step.readings, step.commands).outputs
            if wrong := other_outputs(step.outputs, outputs):
                raise ValueError(f"{wrong[0]} comes out otherwise than in the run")
            wall = epoch + step.now
    stored_at = state.snapshot["now"]
    if program.now is None or (stored_at is not None and program.now <= stored_at):
        return state
    return state._replace(
        wall=wall,
        uptime=state.uptime + program.now - state.clock,
        clock=program.now,
        reason="" if program.running else state.reason or BY_COMMAND,
        outline=setup.outline,
        snapshot=snapshots.take(program),
    )
