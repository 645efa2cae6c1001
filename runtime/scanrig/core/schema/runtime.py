"""The `[runtime]` table."""

from pydantic import Field

from scanrig.core.durations import Duration
from scanrig.core.schema.table import PositiveDuration, Table


class RuntimeSpec(Table):
    """How `scanrig run` keeps time, watches control, and starts again."""

    watchdog: PositiveDuration | None = None
    """The time without a scan after which control is taken to hang. Default: 5 periods of the
    fastest task, and at least 1 s."""
    resume_within: Duration = 600.0
    """Control resumes by itself after a shorter outage. After a longer one it waits, safe, for
    `scanrig start`."""
    load_timeout: PositiveDuration | None = Field(None, le=120)
    """The time for loading a project with your own code, or for a reload with its trial scan.
    Default: 30 s, and 1 s more for every 100 blocks."""
    priority: int | None = Field(None, ge=1, le=99)
    """Run the scan at this real-time priority (SCHED_FIFO)."""
    cpus: tuple[int, ...] = ()
    """Pin the control process to these processors."""
    lock_memory: bool = False
    """Keep the control process out of swap."""
    spin: Duration | None = Field(None, le=0.005)
    """Wake this early and spin up to the deadline, which trades CPU time for less lateness. 0 turns
    it off. Default: as early as costs under 1 % of one processor."""
