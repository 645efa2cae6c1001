"""Results as one HTML file that needs nothing else."""

import base64
from collections.abc import Iterator, Sequence
from datetime import datetime
from html import escape
from importlib.metadata import version

from scanrig.core.durations import format_duration, parse_duration
from scanrig.testing.coverage import Coverage, coverage
from scanrig.testing.plots import draw_expectation, draw_run
from scanrig.testing.schema import ExpectationSpec
from scanrig.testing.verdicts import Result, moment, tally

MAX_EVENTS = 200
MAX_FAILURES_DRAWN = 10

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>scanrig test report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2126; background: #fff;
       max-width: 1040px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 2px solid #d5d9de }
table { border-collapse: collapse; width: 100%; margin: 1em 0 }
th, td { text-align: left; vertical-align: top; padding: .35em .6em;
         border-bottom: 1px solid #e3e6ea }
code { display: block; min-width: 22em; font-size: 13px; white-space: pre-wrap;
       overflow-wrap: anywhere }
img { max-width: 100% }
small { color: #59626c }
summary { cursor: pointer }
.passed { color: #176b34 } .failed { color: #b3261e; font-weight: 600 } .skipped { color: #855a00 }
</style>
"""


def html_report(results: Sequence[Result], mode: str) -> str:
    """The verdicts, what was never exercised, and each run's plots and events."""
    status = "failed" if any(result.count("failed") for result in results) else "passed"
    parts = [
        _HEAD,
        f'<h1>scanrig test: <span class="{status}">{tally(results)}</span></h1>',
        f"<p>Run {escape(mode)}, by scanrig {version('scanrig')}.</p>",
    ]
    rows = [
        [
            f'<a href="#file-{index}">{escape(result.trial.source.name)}</a>',
            _marked("failed" if result.count("failed") else "passed", tally([result])),
        ]
        for index, result in enumerate(results)
    ]
    parts.append(_table(["Test file", "Result"], rows))
    for entry in coverage(results):
        parts += _coverage(entry)
    if any(result.observation.external for result in results):
        parts.append("<p>The interlocks and alarms of an external controller cannot be seen.</p>")
        # This report is the record of an acceptance, and scanrig cannot know what was on the bench.
        ended = datetime.now().astimezone().isoformat(" ", "minutes")
        head = ["Test ended", "Controller and program version", "Signed by", "Date"]
        parts.append(_table(head, [[ended, "<br><br>", "", ""]]))
    for index, result in enumerate(results):
        parts.append(f'<h2 id="file-{index}">{escape(result.trial.source.name)}</h2>')
        parts += _file(result)
    return "\n".join([*parts, "</html>\n"])


def _coverage(entry: Coverage) -> Iterator[str]:
    never = _marked("skipped", "never exercised")
    rows = [
        [kind, escape(name), escape(", ".join(files)) or never]
        for kind, found in (("interlock", entry.interlocks), ("alarm", entry.alarms))
        for name, files in found.items()
    ]
    if rows:
        yield f"<h2>Interlocks and alarms of {escape(entry.project)}</h2>"
        rows.sort(key=lambda row: row[2] != never)
        yield _table(["Kind", "Name", "Exercised by"], rows)


def _file(result: Result) -> Iterator[str]:
    trial, seen = result.trial, result.observation
    facts = f"Project {trial.project.spec.name}, {_exactly(trial.duration)}, "
    facts += f"seed {trial.seed}, {seen.trace.time.size} scans."
    for text in filter(None, [trial.source.spec.description, facts, *seen.notes]):
        yield f"<p>{escape(text)}</p>"
    if seen.contacts:
        head = ["Device", "Requests", "Writes", "Refusals", "Reconnects", "Longest gap"]
        counts = [
            [escape(device), *map(str, counted), format_duration(gap)]
            for device, *counted, gap in seen.contacts
        ]
        yield _table(head, counts)
    rows = []
    for name, verdict in result.verdicts.items():
        spec = trial.expectations.get(name)
        why = f"<br><small>{escape(spec.description)}</small>" if spec and spec.description else ""
        claim = f"<code>{escape(_claim(spec))}</code>" if spec else ""
        mark = _marked(verdict.status, verdict.status)
        rows.append([mark, escape(name) + why, claim, escape(verdict.message)])
    yield _table(["Verdict", "Expectation", "Claim", "Finding"], rows)
    yield _image(draw_run(result), "The run")
    failed = [name for name in trial.expectations if result.verdicts[name].status == "failed"]
    for name in failed[:MAX_FAILURES_DRAWN]:
        if image := _image(draw_expectation(result, name), f"The signals of {name}"):
            yield f'<h3 class="failed">{escape(name)}</h3>{image}'
    if events := seen.trace.events:
        rows = [
            [escape(text) for text in (moment(it.time), it.kind, it.name, it.state, it.text)]
            for it in events[:MAX_EVENTS]
        ]
        first = f", the first {MAX_EVENTS}" if events[MAX_EVENTS:] else ""
        table = _table(["Time", "Kind", "Name", "State", "Text"], rows)
        yield f"<details><summary>Events: {len(events)}{first}</summary>{table}</details>"


def _claim(spec: ExpectationSpec) -> str:
    lines = [f"{key} {text}" for key, text in spec.conditions.items()]
    for figure, bound in spec.at_most.given.items() if spec.at_most else ():
        lines.append(f"{figure} ≤ {format_duration(bound) if figure == 'settling' else bound}")
    times = {"within": spec.within, "from": spec.start, "until": spec.until}
    lines += [f"{key} {_exactly(time)}" for key, time in times.items() if time is not None]
    return "\n".join(lines)


def _exactly(seconds: float) -> str:
    """A time that the test file states: "124s", where the usual form would be "2.067min"."""
    usual = format_duration(seconds)
    return usual if parse_duration(usual) == seconds else f"{seconds:.12g}s"


def _marked(status: str, text: str) -> str:
    return f'<span class="{status}">{escape(text)}</span>'


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells are HTML already."""
    lines = ["".join(f"<th>{cell}</th>" for cell in head)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _image(png: bytes | None, text: str) -> str:
    if png is None:
        return ""
    return (
        f'<img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )
