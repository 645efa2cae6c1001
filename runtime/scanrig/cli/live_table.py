"""A demo in the terminal: a table that redraws itself, or in a pipe a line now and then."""

import math
import threading
from contextlib import suppress
from typing import Any, Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from scanrig.cli.status import remark
from scanrig.cli.terminal import aligned, printable, shown, told
from scanrig.messaging.messages import News
from scanrig.training.trainer import Trainer

_REDRAW, _LINE_INTERVAL = 0.25, 2.0
_TAGS_IN_A_LINE = 8
_MOST_ALARMS = 4


class LiveTable:
    """It draws in a thread, so a paused terminal holds up nothing else."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._mirror = trainer, trainer.command_path.mirror
        self._console = Console(highlight=False)
        self._lines: list[str] = []
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._draw, name="table", daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join(1.0)

    def begin(self) -> None:
        """The plant and the station are there."""
        self._compose(None)
        self._mirror.listeners.append(self._compose)
        self._thread.start()

    def _draw(self) -> None:
        with suppress(OSError):
            if not self._console.is_terminal:
                lines = [self._title(), *self._scenario(), *self._where_to_look()]
                print(*lines, sep="\n", flush=True)
                while not self._ended.wait(_LINE_INTERVAL):
                    print(*self._lines, flush=True)
                return
            # On a screen of its own, a log line cannot break the table up.
            with Live(console=self._console, screen=True, auto_refresh=False) as live:
                while not self._ended.wait(_REDRAW):
                    text = Text("\n".join(self._lines), no_wrap=True, overflow="ellipsis")
                    live.update(text, refresh=True)

    def _compose(self, news: News | None) -> None:
        mirror = self._mirror
        pace = (mirror.status.trainer or {})["public"]
        speed = "frozen" if pace["frozen"] else f"{pace['reached']:.4g}× real time"
        clock = _clock(pace["time"], mirror.project.spec.period)
        tags = mirror.project.spec.tags
        outside = self._outside()
        controller = (
            [printable(it) for it in (outside["text"], *outside["troubles"])] if outside else []
        )
        if not self._console.is_terminal:
            names = list(tags)[:_TAGS_IN_A_LINE]
            values = [f"{n}={shown(told(mirror.tag(n)), 1)}" for n in names]
            self._lines = [clock, *values, *controller[:1]]
            return
        trips = [
            f"interlock {name}: {it['reason']}" for name, it in mirror.status.interlocks.items()
        ]
        alarms = [
            f"alarm {n}: {it['message']}" for n, it in mirror.status.alarms.items() if it["active"]
        ]
        below = [
            *(trips + alarms)[:_MOST_ALARMS],
            "",
            *controller,
            *self._scenario(),
            *self._where_to_look(),
        ]
        rows = []
        for name in list(tags)[: max(self._console.height - len(below) - 5, 1)]:
            tag, hold = mirror.tag(name), mirror.status.holds.get(name)
            rows.append([name, f"{shown(told(tag)):>10}", tags[name].unit, remark(tag, hold)])
        self._lines = [self._title(), f"{clock}, {speed}", "", *aligned(rows)]
        self._lines += map(printable, below)

    def _outside(self) -> dict[str, Any]:
        return dict((self._mirror.status.trainer or {})["public"].get("outside", {}))

    def _title(self) -> str:
        if outside := self._outside():
            return printable(f"{self._mirror.project.spec.name}: {' '.join(outside['where'])}")
        places = ", ".join(place.url for place in self._trainer.places)
        return printable(f"{self._mirror.project.spec.name}: its plant answers at {places}")

    def _scenario(self) -> list[str]:
        mirror = self._mirror
        if not (coming := (mirror.status.trainer or {})["public"].get("scenario", {}).get("next")):
            return []
        at = _clock(coming["time"], mirror.project.spec.period)
        return [printable(f"At {at} the scenario will {coming['text']}.")]

    def _where_to_look(self) -> list[str]:
        urls, failures = self._trainer.command_path.station.serving
        pages = [f"Open {url} in a browser." for url in urls if url.startswith("http")]
        return ["Ctrl-C ends the demo.", *map(printable, failures + pages)]


def _clock(seconds: float, period: float) -> str:
    if period < 0.1 and seconds < 120:
        return f"{seconds:.{math.ceil(-math.log10(period))}f} s"
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
