"""The interface of a control block."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from types import MappingProxyType
from typing import Any, ClassVar

from scanrig.core.actions import actions_of, declare_actions
from scanrig.core.component import Component, Parameters, Wire
from scanrig.core.declarations import Member
from scanrig.core.state import encode


class Limit(StrEnum):
    """Why an output is not what its block asked for."""

    HIGH = "high"
    """It cannot go higher just now."""
    LOW = "low"
    """It cannot go lower just now."""
    HELD = "held"
    """The loop is open: manual, a force, an interlock, bad data or a stop sets the output."""


class NoResult(Exception):
    """Raised by a `step` whose inputs are good but give no answer, with the reason.

    The block sits the scan out, and its outputs are bad for that reason. It has not failed.
    """


class Block(Component):
    """A control block. Declare ports, state and `params`, and write `step`.

    The scan sets the inputs, calls `step`, and reads the outputs. It does not step a block with a
    bad input, so inputs are always finite. A block reads no clock and does no I/O.
    """

    # Past 30 other attributes, CPython gives each instance a table of its own: six times the
    # memory, and slower to read. These are kept out of that count, which leaves it to the block.
    __slots__ = ("_flaws", "flawed", "fresh", "inputs", "params", "passed_up", "period", "wired")

    open_inputs: ClassVar[bool] = False
    """The project file names the input ports. Their values arrive in `inputs`."""

    open_outputs: ClassVar[bool] = False
    """The project file names the output ports. Each is a number, and an attribute of that name."""

    tracks_applied: ClassVar[bool] = False
    """`track` always hears what was applied, also when a controller would hear its last good
    output. This is for a block that judges a device's feedback."""

    modes: tuple[str, ...] = ()
    """The modes on offer; the last is the default. With a manipulated output: manual and auto."""
    mode: str = ""
    cascaded: tuple[str, ...] = ()
    """The inputs behind which a controller listens to `pass_up`. The scan fills it in."""
    flawed: dict[str, str]
    """The inputs that are not good in this scan, each as "uncertain" or "bad"."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        declare_actions(cls)
        for each in actions_of(cls).values():
            # `reset` may be both: what a block does at first, it can be told to do again.
            if each.method in cls.members or (each.method != "reset" and each.method in dir(Block)):
                raise TypeError(
                    f'{cls.__name__}: the name "{each.method}" is taken; rename the method, '
                    f'and give its action name="{each.name}"'
                )
        for port, total in cls.members.items():
            if total.zeroed_by and total.zeroed_by not in actions_of(cls):
                raise TypeError(f'{cls.__name__}.{port}: there is no action "{total.zeroed_by}"')
            if total.doubted_by and total.doubted_by not in cls.members:
                raise TypeError(f'{cls.__name__}.{port}: "{total.doubted_by}" is not declared')

    def __init__(
        self,
        params: Parameters,
        period: float = 1.0,
        wired: Mapping[str, Wire] = MappingProxyType({}),
    ) -> None:
        self.inputs: dict[str, Any] = {
            port: wire.constant
            for port, wire in wired.items()
            if wire.constant is not None and port not in self.members
        }
        self.passed_up: dict[str, tuple[Any, Limit]] = {}
        self.fresh = True
        """True during the first step, and during the first after scans that it sat out."""
        # The scan fills it through a second name, so that a block may use `flawed` as its own.
        self._flaws: dict[str, str] = {}
        if type(self).flawed is vars(Block)["flawed"]:
            self.flawed = self._flaws
        if self.open_outputs:
            self._declare_outputs([port for port in wired if port not in self.members])
        if not self.modes and any(member.manipulated for member in self.members.values()):
            self.modes = ("manual", "auto")
        super().__init__(params, period, wired)
        # The supervisor knows none of a user's classes, so a mode that is an enum becomes its text.
        self.modes = tuple(map(encode, self.modes))
        self.mode = self.modes[-1] if self.modes else ""

    def _declare_outputs(self, ports: list[str]) -> None:
        for port in ports:
            if hasattr(self, port) or port in ("params", "period", "wired") or port[:1] == "_":
                raise ValueError(f'the output "{port}" has a name that the block uses; rename it')
        named = {port: Member("output", port) for port in ports}
        self.members = {**self.members, **named}  # type: ignore[misc]
        self._remembered = (*self._remembered, *ports)  # type: ignore[misc]

    @classmethod
    def named_inputs(cls, params: Any) -> Iterable[str]:
        """The tags that these parameters name, such as those in an expression.

        Each becomes an open input called as the tag is, unless the project file wires a port of
        that name. The order of the blocks and the quality of the result follow from it as usual.
        """
        return ()

    def step(self, now: float, dt: float) -> None:
        """Compute the outputs. `dt` is the true time since the task's last scan, in seconds."""
        raise NotImplementedError

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        """Hear, after a scan, that an output was limited or held, and what was applied.

        This is the place for anti-windup and bumpless transfer. It is also called after scans
        that the block sat out, when its inputs still hold their last good values.
        """

    def needs(self, port: str) -> bool:
        """Whether the block must sit out a scan in which this input is bad."""
        return True

    def check_reload(self, successor: "Block | None") -> None:
        """Raise ValueError, with the reason, to refuse a reload in this block's present state.

        `successor` is the block of the same name in the new project, in its initial state, or None
        if there is none. It may be of another class, as it is when its file was edited. Change
        neither block.
        """

    def pass_up(self, port: str, followed: Any, limit: Limit) -> None:
        """Tell the block behind a `feedback` input which value of it can be followed."""
        self.passed_up[port] = (followed, limit)
