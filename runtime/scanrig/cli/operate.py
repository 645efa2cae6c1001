"""The commands that change a running instance. Each returns once it would survive a power cut."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.options import duration_option
from scanrig.cli.status import warnings_after_stop
from scanrig.cli.terminal import printable, shown
from scanrig.core.errors import InputError

Value = Annotated[
    str, typer.Argument(metavar="VALUE", help="A number, true or false, a state, or [1, 2, 3].")
]
Tag = Annotated[str, typer.Argument(metavar="TAG")]
Alarm = Annotated[str, typer.Argument(metavar="ALARM")]
Unit = Annotated[str | None, typer.Option("--unit", metavar="UNIT", help="This unit alone.")]


def named_values(arguments: Iterable[str]) -> dict[str, Any]:
    """The values of arguments that are written NAME=VALUE, by name."""
    values = {}
    for written in arguments:
        key, equals, value = written.partition("=")
        if not equals:
            raise InputError(f'"{written}" is no argument; write NAME=VALUE')
        if key in values:
            raise InputError(f'the argument "{key}" is given twice')
        values[key] = _parsed(value)
    return values


def _one_or_all(kind: str, otherwise: str) -> Any:
    return typer.Argument(metavar=f"[{kind}]", help=f"Default: {otherwise}.")


@on_instance
def set_value(
    instance: RunningInstance,
    name: Annotated[str, typer.Argument(metavar="TAG", help="A tag, or BLOCK.PARAMETER.")],
    value: Value,
) -> None:
    """Set a writable tag, an output in manual, or a block's parameter."""
    _change(instance, "set", name, value=_parsed(value))


@on_instance
def act(
    instance: RunningInstance,
    name: Annotated[str, typer.Argument(metavar="BLOCK.ACTION")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="The action's arguments.")
    ] = None,
) -> None:
    """Give one of a block's actions, and show what it changed."""
    outcome = _order(instance, "act", name=name, args=named_values(arguments or ()))
    before, after = outcome["before"], outcome["after"]
    changes = ", ".join(f"{key} {shown(before[key])} → {shown(after[key])}" for key in after)
    typer.echo(printable(f"{name}: {changes or 'nothing changed'}"))
    _notes(outcome)


@on_instance
def withdraw(instance: RunningInstance, tag: Tag) -> None:
    """Drop a request that an interlock, a force or a stop keeps waiting, or end a timed run."""
    _change(instance, "withdraw", tag)


@on_instance
def force(
    instance: RunningInstance,
    tag: Tag,
    value: Value,
    duration: Annotated[float | None, duration_option("--for", "End the force after this.")] = None,
) -> None:
    """Override a tag. Limits and interlocks still hold."""
    _change(instance, "force", tag, value=_parsed(value), duration=duration)


@on_instance
def unforce(
    instance: RunningInstance,
    tag: Annotated[str | None, _one_or_all("TAG", "every force")] = None,
    unit: Unit = None,
) -> None:
    """End a force."""
    _list("No longer forced", _order(instance, "unforce", name=tag, unit=unit)["before"])


@on_instance
def mode(
    instance: RunningInstance,
    block: Annotated[str, typer.Argument(metavar="BLOCK", help="A block, or an output.")],
    new: Annotated[str, typer.Argument(metavar="MODE", help="Such as manual, auto or cascade.")],
) -> None:
    """Change the mode of a block, or of an output that has manual = true."""
    _change(instance, "set", f"{block}.mode", value=new)


@on_instance
def acknowledge(
    instance: RunningInstance,
    alarm: Annotated[str | None, _one_or_all("ALARM", "every alarm")] = None,
    unit: Unit = None,
) -> None:
    """Acknowledge an alarm."""
    _list("Acknowledged", _order(instance, "acknowledge", name=alarm, unit=unit)["after"])


@on_instance
def shelve(
    instance: RunningInstance,
    alarm: Alarm,
    duration: Annotated[float, duration_option("--for", "Bring it back after this, 7d at most.")],
) -> None:
    """Hide an alarm for a time."""
    _change(instance, "shelve", alarm, duration=duration)


@on_instance
def unshelve(instance: RunningInstance, alarm: Alarm) -> None:
    """Bring a shelved alarm back."""
    _change(instance, "unshelve", alarm)


@on_instance
def service(
    instance: RunningInstance,
    alarm: Alarm,
    way: Annotated[Literal["in", "out"], typer.Argument(metavar="in|out")],
) -> None:
    """Take an alarm out of service, or put it back in."""
    _change(instance, "service", alarm, in_service=way == "in")


@on_instance
def reset(
    instance: RunningInstance,
    interlock: Annotated[str | None, _one_or_all("INTERLOCK", "all whose cause has gone")] = None,
    unit: Unit = None,
) -> None:
    """Reset a latched interlock."""
    _list("Reset", _order(instance, "reset", name=interlock, unit=unit)["after"])


@on_instance
def stop(instance: RunningInstance, unit: Unit = None) -> None:
    """Stop control, with every output safe. It stays stopped, across restarts too."""
    _show(unit or "control", _order(instance, "stop", unit=unit))
    for line in warnings_after_stop(instance, unit or ""):
        typer.echo(printable(line), err=True)


@on_instance
def start(instance: RunningInstance, unit: Unit = None) -> None:
    """Start control again after a stop, a crash loop or a long outage."""
    _show(unit or "control", _order(instance, "start", unit=unit))


def _parsed(written: str) -> Any:
    from scanrig.project.documents import parse_value

    return parse_value(written.lower() if written.lower() in ("true", "false") else written)


def _order(instance: RunningInstance, do: str, **fields: Any) -> Any:
    return instance.ask("order", command={"do": do, **fields})


def _change(instance: RunningInstance, do: str, name: str, **fields: Any) -> None:
    _show(name, _order(instance, do, name=name, **fields))


def _show(name: str, outcome: Any) -> None:
    typer.echo(printable(f"{name}: {shown(outcome['before'])} → {shown(outcome['after'])}"))
    _notes(outcome)


def _notes(outcome: Any) -> None:
    for note in outcome["notes"]:
        typer.echo(printable(f"note: {note}"), err=True)


def _list(title: str, names: Any) -> None:
    typer.echo(printable(f"{title}: {', '.join(names) or 'none'}"))
