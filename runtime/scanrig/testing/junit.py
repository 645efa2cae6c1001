"""Results as JUnit XML, which CI servers show."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from scanrig.testing.coverage import coverage
from scanrig.testing.verdicts import Result


def junit_xml(results: Sequence[Result], mode: str) -> str:
    """A suite for each test file, and a case for each expectation."""
    root = Element("testsuites", _totals("scanrig", results))
    missed = [
        f"{entry.project}: {kind} never exercised by any file: {', '.join(names)}"
        for entry in coverage(results)
        for kind, names in entry.missed().items()
        if names
    ]
    for result in results:
        trial, name = result.trial, _clean(result.trial.source.name)
        suite = SubElement(root, "testsuite", _totals(name, [result]))
        properties = SubElement(suite, "properties")
        facts = {"project": trial.project.spec.name, "mode": mode, "seed": str(trial.seed)}
        for key, value in facts.items():
            SubElement(properties, "property", name=key, value=_clean(value))
        share = f"{result.seconds / len(result.verdicts):.3f}"
        for expectation, verdict in result.verdicts.items():
            case = SubElement(suite, "testcase", classname=name, name=expectation, time=share)
            case.set("file", _clean(str(trial.source.path)))
            message = _clean(verdict.message)
            if verdict.status == "passed":
                SubElement(case, "system-out").text = message
            else:
                kind = "failure" if verdict.status == "failed" else "skipped"
                SubElement(case, kind, message=message).text = message
        if lines := result.observation.notes + (missed if result is results[-1] else []):
            SubElement(suite, "system-out").text = "\n".join(map(_clean, lines))
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'


def _totals(name: str, results: Sequence[Result]) -> dict[str, str]:
    return {
        "name": name,
        "tests": str(sum(len(result.verdicts) for result in results)),
        "failures": str(sum(result.count("failed") for result in results)),
        "errors": "0",
        "skipped": str(sum(result.count("skipped") for result in results)),
        "time": f"{sum(result.seconds for result in results):.3f}",
    }


def _clean(text: str) -> str:
    """XML cannot hold control characters, escaped or not."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
