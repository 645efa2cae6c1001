"""A batch's record as one HTML file, which needs nothing else and prints on A4."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scanrig.core.errors import RunError
from scanrig.core.names import join
from scanrig.records.batches.bands import band_times
from scanrig.records.batches.charts import chart, label
from scanrig.records.batches.record import BatchRecord, RecordEntry, drawn_within
from scanrig.records.batches.wording import age_text, parameter_value, value_text
from scanrig.records.strips import VALUE

POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
"""The report runs nothing and loads nothing."""
MOST_ROWS = 2000
"""In one table. The record's file has the rest."""

_STYLE = Path(__file__).with_name("report.css")
_WHEN = ["Time", "Age"]
_TIGHT = {"Time", "Age", "No.", "Who", "Priority", "Answered by", "Drawn", "Accepted"}
_NUMBERS = {"Length", "Total", "Lowest", "Highest", "Below", "Above", "Outside", "No data", "Times"}
# Seconds between an event and the audit trail's entry for the command that caused it.
_CAUSED_WITHIN = 30.0
# A section of up to so many rows is kept on one page.
_SHORT_SECTION = 12
# Any other word is kept whole, but this one would push its table off the page.
_LONG_WORD = re.compile(r"\S{28}")
_LISTED = ("acknowledged", "returned")
_TOLD_APART = ("alarm", "interlock", "control", "prompt", "step", "batch")


class _Html(str):
    """Markup that was made here. Any other text is escaped on its way into the page."""

    __slots__ = ()


def html_report(record: BatchRecord) -> str:
    """The whole file. Times are in this machine's zone."""
    report, batch = _Report(record), escape(record.summary["id"])
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            f"<title>Batch record {batch}</title>",
            f"<style>\n{_STYLE.read_text('utf-8')}",
            f'@page {{ @bottom-left {{ content: "Batch {batch}"; font: 8pt system-ui }} }}</style>',
            f"<h1>Batch record {batch}</h1>",
            *report.sections(),
            "</html>\n",
        ]
    )


class _Report:
    """Each section is a method. One with nothing to tell says so, since that is a finding too."""

    def __init__(self, record: BatchRecord) -> None:
        self.record, self.summary = record, record.summary
        self.start, self.end = record.span()
        self.project, self.asked = record.last("project"), record.last("recipe")
        self.tags = self.project.get("tags", {})
        self.changes = record.of_kind("change")
        # A correction may have moved a sample out of the batch.
        samples = record.logged("sample")
        self.samples = [it for it in samples if drawn_within(self.summary, it["at"])]

    def sections(self) -> Iterator[str]:
        yield from self.facts()
        for heading, section in {
            "Recipe as run": self.parameters,
            "Carried over at the start": self.carried_over,
            "Steps": self.steps,
            "Totals": self.totals,
            "Time outside the normal band": self.bands,
            "Trends": self.trends,
            "Prompts and answers": self.prompts,
            "Samples": self.laboratory,
            "Notes": self.notes,
            "Calibrations": self.calibrations,
            "Alarms": self.alarms,
            "Trips": self.trips,
            "Outages": self.outages,
            "Changes": self.commands,
            "Other events": self.other_events,
            "Origin and seals": self.origin,
        }.items():
            try:
                body = "\n".join(section()) or "<p>None.</p>"
            except RunError as error:
                # Damaged values must not keep anyone from the rest of the record.
                body = _warning(str(error))
            is_short = body.count("<tr>") <= _SHORT_SECTION and "<figure>" not in body
            style = ' class="short"' * is_short
            yield f"<section{style}><h2>{heading}</h2>\n{body}</section>"
        heads = "".join(f"<th>{it}</th>" for it in ("Reviewed by", "Date", "Signature"))
        yield f'<table class="signatures"><tr>{heads}</tr><tr>{"<td></td>" * 3}</tr></table>'

    def facts(self) -> Iterator[str]:
        summary, ended = self.summary, self.summary["ended"]
        yield from (_warning(f"The record is damaged: {it}.") for it in self.record.check().faults)
        yield from (_warning(f"A gap: {it['text']}.") for it in self.record.of_kind("record"))
        if ended is None:
            yield _warning(f"This batch has not ended. The record goes up to {_moment(self.end)}.")
        why = self.record.last("batch").get("text") if summary["state"] == "interrupted" else ""
        where = f" in the step {summary['step']}" * bool(summary["step"])
        raised = len(self._raised())
        trips = sum(it["state"] == "tripped" for it in self.record.of_kind("interlock"))
        by = f", by {self.asked['user']}" if self.asked else ""
        yield _facts(
            {
                "Recipe": summary["recipe"],
                "Project": self.project.get("project"),
                "Unit": summary["unit"],
                "Plant": "simulated" * bool(self.asked.get("simulated")),
                "State": summary["state"]
                + where * (summary["state"] != "complete")
                + f": {why}" * bool(why),
                "Started": _moment(self.start) + by,
                "Ended": ended and _moment(ended),
                "Length": f"{age_text(self.end - self.start)} (hours, minutes, seconds)",
                "In brief": f"alarms: {raised}, trips: {trips}, outages: {len(self._outages())}",
            }
        )

    def parameters(self) -> Iterator[str]:
        plan, rows = self.asked.get("plan", {}), []
        if plan.get("description"):
            yield f"<p>{escape(plan['description'])}</p>"
        for it in plan.get("parameters", ()):
            name, argument = join(plan["sequence"], it["name"]), it["argument"]
            remarks = ["changed at the start"] * (it["value"] != it["recipe"])
            remarks += [
                f"set to {parameter_value(change['after'], argument)} at {self._age(change)}"
                for change in self.changes
                if (change["action"], change["target"], change["outcome"]) == ("set", name, "done")
            ]
            value = parameter_value(it["value"], argument)
            rows.append(
                [
                    _Html(label({it["name"]: argument | {"unit": ""}}, it["name"])),
                    parameter_value(it["recipe"], argument) + " (default)" * (not it["in_recipe"]),
                    _strong(value) if remarks else value,
                    "\n".join(remarks),
                ]
            )
        yield _table(["Parameter", "Recipe", "Started with", "Difference"], rows)

    def carried_over(self) -> Iterator[str]:
        rows = [
            [it["name"], value_text(it["now"]), value_text(it["usual"])]
            for it in self.asked.get("plan", {}).get("carried_over", ())
        ]
        yield _table(["Name", "At the start", "As the project file has it"], rows)

    def steps(self) -> Iterator[str]:
        sequence, rows = self.summary["sequence"], []
        begun = [it for it in self.record.of_kind("step") if it["name"] == sequence]
        holds = self._holds()
        for number, (name, start, end) in enumerate(self.record.steps(), 1):
            held = sum(max(min(end, to) - max(start, since), 0.0) for since, to in holds)
            remarks = [begun[number - 1]["text"], f"held for {age_text(held)}" * bool(held)]
            remark = "; ".join(filter(None, remarks))
            rows.append([number, name, *self._when(start), age_text(end - start), remark])
        yield _table(["No.", "Step", *_WHEN, "Length", "Remark"], rows)

    def totals(self) -> Iterator[str]:
        totals = self.record.last("totals").get("totals") if self.summary["ended"] else None
        if totals is None:
            totals = self._last_stored(self.project.get("totals", []))
        rows = [
            [_Html(label(self.tags, name)), _number(it["value"], 6), it["quality"]]
            for name, it in totals.items()
        ]
        yield _table(["Tag", "Total", "Quality"], rows)

    def bands(self) -> Iterator[str]:
        length, rows = self.end - self.start, []
        for name, it in band_times(self.record).items():
            outside = it.below + it.above
            share = f"{100 * outside / length:.1f} %" if length else ""
            rows.append(
                [
                    _Html(label(self.tags, name)),
                    _band_text(self.tags.get(name, {})),
                    _number(it.lowest),
                    _number(it.highest),
                    age_text(it.below),
                    age_text(it.above),
                    _strong(share) if outside else share,
                    it.excursions,
                    age_text(length - outside - it.inside),
                ]
            )
        heads = [
            "Tag",
            "Band",
            "Lowest",
            "Highest",
            "Below",
            "Above",
            "Outside",
            "Times",
            "No data",
        ]
        yield _table(heads, rows) or "<p>No tag has a normal band.</p>"

    def trends(self) -> Iterator[str]:
        charts = list(self.project.get("charts", ()))
        sampled = dict.fromkeys(it["name"] for it in self.samples)
        charts += [[name] for name in sampled if not any(name in it for it in charts)]
        return (chart(self.record, names, self.samples) for names in charts)

    def prompts(self) -> Iterator[str]:
        rows, waiting = [], dict[str, list[Any]]()
        unused = [it for it in self.changes if it["outcome"] == "done"]
        for it in self.record.of_kind("prompt"):
            if it["state"] == "asked" or it["name"] not in waiting:
                waiting[it["name"]] = [*self._when(it["time"]), it["text"], "not answered", ""]
                rows.append(waiting[it["name"]])
            if it["state"] != "asked":
                row = waiting.pop(it["name"])
                answer = it["text"].removeprefix(row[2]).strip() or "confirmed"
                row[3] = (
                    f"{answer if it['state'] == 'answered' else it['state']} at {self._age(it)}"
                )
                row[4] = _giver(unused, it, row[2]) if it["state"] == "answered" else ""
        yield _table([*_WHEN, "Prompt", "Answer", "Answered by"], rows)

    def laboratory(self) -> Iterator[str]:
        rows = []
        for it in self.samples:
            versions = [*it.get("earlier", ()), it]
            remarks = [f"entered {_short(versions[0]['entered'])} by {versions[0]['user']}"]
            remarks += [
                f"corrected from {value_text(old['value'])}"
                + f", drawn {_short(old['at'])}," * (old["at"] != new["at"])
                + f" on {_short(new['entered'])} by {new['user']}: {new.get('reason', '')}"
                for old, new in zip(versions, versions[1:], strict=False)  # noqa: RUF007
            ]
            tag = _Html(label(self.tags, it["name"]))
            rows.append([*self._when(it["at"]), tag, value_text(it["value"]), "\n".join(remarks)])
        yield _table(["Drawn", "Age", "Tag", "Value", "Remark"], rows)

    def notes(self) -> Iterator[str]:
        notes = self.record.logged("note")
        rows = [[*self._when(it["at"]), it["user"], it["text"]] for it in notes]
        yield _table([*_WHEN, "Who", "Note"], rows)

    def calibrations(self) -> Iterator[str]:
        rows = [
            [name, "at the start", _moment(it["time"]), it["by"], it["text"]]
            if it
            else [name, "at the start", "", "", "never calibrated"]
            for name, it in self.record.last("calibrations").get("in_force", {}).items()
        ]
        rows += [
            [
                it["name"],
                f"from {age_text(it['at'] - self.start)}",
                _moment(it["at"]),
                it["user"],
                it["text"],
            ]
            for it in self.record.logged("calibration")
        ]
        yield _table(["Tag", "In force", "Accepted", "Who", "Calibration"], rows)

    def alarms(self) -> Iterator[str]:
        raised = self._raised()
        if len(raised) > MOST_ROWS:
            yield _table(["Alarm", "Times"], Counter(it["name"] for it, _ in raised).most_common())
        rows = [
            [*self._when(it["time"]), it["name"], it["priority"], it["text"], "\n".join(later)]
            for it, later in raised
        ]
        yield _table([*_WHEN, "Alarm", "Priority", "Message", "Then"], rows)

    def trips(self) -> Iterator[str]:
        yield _table([*_WHEN, "Interlock", "State", "Cause"], self._rows("interlock"))

    def outages(self) -> Iterator[str]:
        rows = [
            [*self._when(start), age_text(end - start), "\n".join(dict.fromkeys(what))]
            for start, end, what in self._outages()
        ]
        yield _table([*_WHEN, "Length", "Control was"], rows)

    def commands(self) -> Iterator[str]:
        rows = [
            [
                it["number"],
                *self._when(it["time"]),
                _Html(f"{escape(it['user'])}<br><small>{escape(it['via'])}</small>"),
                f"{it['action']} {it['target']}",
                _outcome(it),
            ]
            for it in sorted(self.changes, key=lambda it: (it["time"], it["number"]))
        ]
        yield _table(["No.", *_WHEN, "Who", "Command", "Outcome"], rows)

    def other_events(self) -> Iterator[str]:
        rows = [
            [*self._when(it["time"]), f"{it['kind']} {it['name']}", it["state"], it["text"]]
            for it in self.record.events()
            if it["kind"] not in _TOLD_APART
            or (it["kind"] == "step" and it["name"] != self.summary["sequence"])
        ]
        yield _table([*_WHEN, "Event", "State", "Text"], rows)

    def origin(self) -> Iterator[str]:
        facts: dict[str, object] = {}
        for place, it in enumerate(self.record.of_kind("project")):
            hashes = [f"{it['sha256']}  the project"]
            hashes += [f"{digest}  {file}" for file, digest in it.get("files", {}).items()]
            when = f"SHA-256 from {self._age(it)} ({place})" if place else "SHA-256"
            facts[when] = _code("\n".join([*hashes, f"run by scanrig {it['scanrig']}"]))
        facts["Audit trail's seal"] = _code(self.record.seal)
        facts["This record's seal"] = _code(self.record.check().seal)
        facts["Printed"] = f"{_moment(datetime.now().timestamp())}, by scanrig {version('scanrig')}"
        yield _facts(facts)
        if self.asked:
            yield f"<p>The recipe's file, {escape(self.asked['file'])}, as it was read:</p>"
            yield f"<pre>{escape(self.asked['text'])}</pre>"

    def _when(self, time: float) -> list[str]:
        return [_short(time), age_text(time - self.start)]

    def _age(self, entry: RecordEntry) -> str:
        return age_text(entry["time"] - self.start)

    def _rows(self, kind: str) -> list[list[Any]]:
        """A restart tells again of the trips that stand, in case they were not stored."""
        unique = {
            (round(it["time"], 1), it["name"], it["state"]): it for it in self.record.of_kind(kind)
        }
        return [
            [*self._when(it["time"]), it["name"], it["state"], it["text"]] for it in unique.values()
        ]

    def _raised(self) -> list[tuple[RecordEntry, list[str]]]:
        """Each time that an alarm came, with what became of it."""
        found: list[tuple[RecordEntry, list[str]]] = []
        standing: dict[str, tuple[list[str], str]] = {}
        for it in self.record.of_kind("alarm"):
            name, state = it["name"], it["state"]
            later, before = standing.get(name, ([], "normal"))
            if state == "unacknowledged":
                found.append((it, later := []))
            else:
                came_back = "gone" if before == "acknowledged" else "acknowledged"
                words = {"returned": "gone", "normal": came_back if before in _LISTED else "normal"}
                later.append(f"{words.get(state, state.replace('_', ' '))} {self._age(it)}")
            standing[name] = later, state
        return found

    def _holds(self) -> list[tuple[float, float]]:
        own = [
            it for it in self.record.of_kind("sequence") if it["name"] == self.summary["sequence"]
        ]
        ends = [*(it["time"] for it in own[1:]), self.end]
        return [
            (it["time"], end) for it, end in zip(own, ends, strict=False) if it["state"] == "held"
        ]

    def _outages(self) -> list[tuple[float, float, list[str]]]:
        """Each stretch in which control did not run for its unit: start, end, and how it stood."""
        found: list[tuple[float, float, list[str]]] = []
        halted: set[str] = set()
        for it in self.record.of_kind("control"):
            if it["state"] != "running":
                if not halted:
                    found.append((it["time"], self.end, []))
                halted.add(it["name"])
                whose = f" for {it['name']}" * (it["name"] != "control")
                found[-1][2].append(f"{it['state']}{whose}: {it['text']}".removesuffix(": "))
            elif it["name"] in halted:
                halted.remove(it["name"])
                if not halted:
                    found[-1] = (found[-1][0], it["time"], found[-1][2])
        return found

    def _last_stored(self, names: Sequence[str]) -> dict[str, Any]:
        values = self.record.values
        end = values.end()
        strips = list(values.strips(names, end)) if names and end else []
        last = strips[-1].numbers[-1, :, VALUE].tolist() if strips else [None] * len(names)
        return {
            name: {"value": value, "quality": "as last recorded"}
            for name, value in zip(names, last, strict=True)
        }


def _giver(changes: list[RecordEntry], answer: RecordEntry, prompt: str) -> str:
    """Who gave an answer. The command that is found is taken out of `changes`."""
    target = join(answer["name"], "confirm")
    likely = [
        it
        for it in changes
        if it["target"] == target
        and prompt in it["before"]
        and it["time"] <= answer["time"] + _CAUSED_WITHIN
    ]
    if not likely:
        return "no user"
    changes.remove(found := min(likely, key=lambda it: abs(it["time"] - answer["time"])))
    return str(found["user"])


def _outcome(change: RecordEntry) -> str:
    asked = "" if change["asked"] is None else f" (asked: {value_text(change['asked'])})"
    if change["outcome"] != "done":
        return f"refused: {change['refusal']}{asked}" if change["refusal"] else f"unknown{asked}"
    if change["action"] in ("batch", "sample", "note"):
        return "done; it has its own section"
    before, after = change["before"], change["after"]
    if isinstance(after, list) and before is None:
        return ", ".join(map(value_text, after)) or "nothing changed"
    if isinstance(before, dict) and isinstance(after, dict) and before.keys() == after.keys():
        changed = (f"{key}: {value_text(before[key])} → {value_text(after[key])}" for key in after)
        return "\n".join(changed) or "nothing changed"
    return value_text(after) if before is None else f"{value_text(before)} → {value_text(after)}"


def _band_text(tag: dict[str, Any]) -> str:
    if band := tag.get("normal_band"):
        return f"{band['around']} ±{band['within']:g}"
    return "{:g} to {:g}".format(*tag["normal"]) if tag.get("normal") else ""


def _number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "none"
    return f"{float(f'{value:.{digits}g}'):.10g}"


def _moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _short(time: float) -> str:
    return f"{datetime.fromtimestamp(time):%d %b %H:%M:%S}"


def _markup(cell: object) -> str:
    if isinstance(cell, _Html):
        return cell
    text = "" if cell is None else str(cell)
    return f'<span class="long">{escape(text)}</span>' if _LONG_WORD.search(text) else escape(text)


def _strong(text: str) -> _Html:
    return _Html(f"<strong>{escape(text)}</strong>")


def _code(text: str) -> _Html:
    return _Html(f"<code>{escape(text)}</code>")


def _warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _facts(facts: dict[str, object]) -> str:
    rows = (
        f"<tr><th>{escape(key)}</th><td>{_markup(it)}</td></tr>" for key, it in facts.items() if it
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def _table(heads: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table, or with no rows nothing."""
    styles = [
        ' class="tight"' if it in _TIGHT else ' class="number"' * (it in _NUMBERS) for it in heads
    ]

    def line(tag: str, cells: Iterable[object]) -> str:
        marked = zip(styles, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{style}>{_markup(it)}</{tag}>' for style, it in marked)}</tr>"

    body = "\n".join(line("td", row) for row in rows[:MOST_ROWS])
    more = len(rows) - MOST_ROWS
    note = f'<p class="note">{more} more are in the file record.jsonl.</p>' * (more > 0)
    return body and f"<table><thead>{line('th', heads)}</thead>\n{body}</table>{note}"
