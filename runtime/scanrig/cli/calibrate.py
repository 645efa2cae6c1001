"""`scanrig calibrate`: guided at a terminal, or one step at a time from a script."""

import json
import signal
import sys
import time
from contextlib import suppress
from typing import Annotated, Any, Literal

import typer

from scanrig.cli.instance import RunningInstance, on_instance
from scanrig.cli.logbook import local_time
from scanrig.cli.options import JsonOption, duration_option
from scanrig.cli.terminal import aligned, printable, shown
from scanrig.core.errors import InputError, RunError

_POLL = 0.25
"""Seconds between two looks at a reading that settles."""
_BUSY = ("settling", "pumping")
_HANG_UPS = (signal.SIGHUP, signal.SIGTERM)
_BEGINNINGS = {
    "start": "hold the loops, and calibrate it out of the process",
    "correct": "leave it in place, and correct it against a sample",
}

StepArgument = Annotated[
    Literal["start", "correct", "run", "point", "back", "accept", "abandon", "undo", "status"]
    | None,
    typer.Argument(
        metavar="[STEP]",
        help="start, correct, run, point, back, accept, abandon, undo or status. "
        "With none, you are guided through it.",
    ),
]


@on_instance
def calibrate(
    instance: RunningInstance,
    tag: Annotated[str, typer.Argument(metavar="TAG", help="A tag with the key calibration.")],
    step: StepArgument = None,
    value: Annotated[
        float | None,
        typer.Argument(metavar="[VALUE]", help="A point's true value or amount, or a run's rate."),
    ] = None,
    duration: Annotated[
        float | None, duration_option("--for", "How long the pump runs. Default: 1min.")
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="°C", help="The buffers', if the tag is compensated.")
    ] = None,
    density: Annotated[
        float | None, typer.Option(metavar="X", help="Of what a pump gives, if it is weighed.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Calibrate a probe or a pump. Nothing changes until the result is accepted."""
    dialogue = _Dialogue(instance, tag, quiet=as_json)
    options = {"temperature": temperature, "density": density}
    if step is None:
        if as_json:
            raise InputError("--json goes with a step, such as status")
        dialogue.guide(options, duration)
        return
    if step != "status":
        dialogue.give(step, value=value, duration=duration, **options)
    status = dialogue.status() if step == "status" else dialogue.wait(must_go_on=step)
    if as_json:
        typer.echo(json.dumps(status))
    else:
        _show(tag, status)


class _Dialogue:
    """The steps of one tag's calibration, over the local channel."""

    def __init__(self, instance: RunningInstance, tag: str, quiet: bool) -> None:
        self._instance, self._tag, self._quiet = instance, tag, quiet

    def status(self) -> Any:
        return self._instance.ask("calibration", name=self._tag)

    def give(self, step: str, **fields: Any) -> None:
        command = {"do": "calibrate", "name": self._tag, "step": step, **fields}
        self._instance.ask("order", command=command)

    def wait(self, must_go_on: str = "point") -> Any:
        """The status once the reading is taken or the run is over. Raises if either fails."""
        said, shows_progress = "", sys.stdout.isatty() and not self._quiet
        while (it := (status := self.status())["procedure"]) and it["stage"] in _BUSY:
            if it["instruction"] != said and not self._quiet:
                typer.echo(printable(said := it["instruction"]))
            if shows_progress:
                reading = "" if it["reading"] is None else f"reads {it['reading']:.4g}  "
                typer.echo(f"  {reading}{it['progress']:.0%}\x1b[K\r", nl=False)
            time.sleep(_POLL)
        if shows_progress:
            typer.echo("\x1b[K", nl=False)
        if not it and must_go_on in ("point", "run", "correct"):
            raise RunError(f"the calibration of {self._tag} has ended: it was {status['ending']}")
        if must_go_on == "run" and it["stage"] != "asking":
            raise RunError(it["instruction"])
        return status

    def guide(self, options: dict[str, float | None], duration: float | None) -> None:
        """Ask for each step. However this ends short of an accept, the loops are released."""
        status = self.status()
        _show(self._tag, status)
        if status["procedure"]:
            if not _answer("Go on with it? yes or no", "no").startswith("y"):
                raise RunError("the calibration that is under way is left as it is")
        else:
            choices = [it for it in status["steps"] if it != "undo"]
            for choice in choices:
                typer.echo(f"  {choice}: {_BEGINNINGS[choice]}")
            while (first := _answer("Type one, or leave with Ctrl-C", "start")) not in choices:
                pass
            self.give(first, **(options if first == "start" else {}))
        # A terminal that is closed, or a connection that drops, must release the loops too.
        handlers = {it: signal.signal(it, signal.default_int_handler) for it in _HANG_UPS}
        try:
            while not self._next_step(duration):
                pass
        except (KeyboardInterrupt, OSError, RunError):
            with suppress(InputError):
                self.give("abandon")
                raise RunError(
                    "abandoned: the old calibration stays, and the loops go on"
                ) from None
            raise
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        _show(self._tag, self.status())

    def _next_step(self, duration: float | None) -> bool:
        """Ask for one step, and give it. True once the result is accepted."""
        status = self.wait()
        _show(self._tag, status)
        it, steps = status["procedure"], status["steps"]
        takes = next((step for step in ("run", "point") if step in steps), None)
        passes = all(check["ok"] for check in it["checks"])
        words = [
            s for s in ("accept", "back", "abandon") if s in steps and (s != "accept" or passes)
        ]
        question = ", ".join([it["asks"]] * bool(takes) + words)
        answer = _answer(
            question, "" if it["checks"] or it["suggested"] is None else shown(it["suggested"])
        )
        if answer == "abandon":
            raise KeyboardInterrupt
        try:
            if answer in ("accept", "back"):
                self.give(answer)
                return answer == "accept"
            self.give(
                takes or "point", value=float(answer), duration=duration if takes == "run" else None
            )
        except ValueError:
            typer.echo("Type one of the words, or a number with a decimal point.", err=True)
        except InputError as refusal:
            typer.echo(printable(f"refused: {refusal}"), err=True)
        return False


def _answer(question: str, default: str) -> str:
    """What is typed, in small letters. The end of the input is no answer, and not the default."""
    try:
        return (
            input(printable(f"{question}{f' [{default}]' * bool(default)}: ")).strip().lower()
            or default
        )
    except EOFError:
        raise RunError("the input has ended; a script gives each step as an argument") from None


def _show(tag: str, status: Any) -> None:
    lines = []
    if it := status["procedure"]:
        verb = "gave" if status["kind"] == "pump" else "read"
        lines += [f"  at {shown(true)} it {verb} {found:.5g}" for true, found in it["points"]]
        if it["checks"]:
            lines += aligned([_check_row(check) for check in it["checks"]])
        lines.append(f"{tag}: {it['instruction']}")
    else:
        if used := status["in_force"]:
            when = f", {local_time(used['time'])}" if used["time"] else ""
            lines.append(f"{tag}: {used['text']}, by {used['by'] or 'the scenario'}{when}")
        else:
            lines.append(f"{tag}: not calibrated")
        if status["is_due"] or status["due_at"]:
            lines.append(
                "  it is due" if status["is_due"] else f"  due {local_time(status['due_at'])}"
            )
        if status["ending"] not in ("", "accepted"):
            lines.append(f"  the last procedure was {status['ending']}")
    for line in lines:
        typer.echo(printable(line))


def _check_row(check: dict[str, Any]) -> list[str]:
    value, limits = (
        f"{check['value']:.4g} {check['unit']}",
        f"{check['low']:g} to {check['high']:g}",
    )
    return [check["name"], value, f"limits {limits}", "ok" if check["ok"] else "OUTSIDE"]
