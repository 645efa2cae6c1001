"""Results as JUnit XML, which CI servers show."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from scanrig.testing.coverage import coverage
from scanrig.testing.verdicts import Result


def junit_xml(results: Sequence[Result], mode: str) -> str:
    """A suite for each test file, and a case for each expectation.

    It keeps to junit-10.xsd, the strictest schema in use, so figures are properties of the suite.
    """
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
        suite.set("skipped", str(result.count("skipped")))
        suite.set("file", _clean(str(trial.source.path)))
        properties = SubElement(suite, "properties")
        facts = {"project": trial.project.spec.name, "mode": mode, "seed": str(trial.seed)}
        for key, value in (*facts.items(), *_figures(result)):
            SubElement(properties, "property", name=_clean(key), value=_clean(value))
        share = f"{result.seconds / len(result.verdicts):.3f}"
        for expectation, verdict in result.verdicts.items():
            case = SubElement(suite, "testcase", classname=name, name=expectation, time=share)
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


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    """Each device's traffic and each slowest reaction. Times are in seconds."""
    for contact in result.observation.contacts:
        for key, value in list(contact._asdict().items())[1:]:
            yield f"device.{contact.device}.{key}", str(value)
    for name, spec in result.trial.expectations.items():
        if spec.then is not None and (margin := result.verdicts[name].margin) is not None:
            yield f"reaction.{name}", str(round((spec.within or 0.0) - margin, 9))


def _totals(name: str, results: Sequence[Result]) -> dict[str, str]:
    return {
        "name": name,
        "tests": str(sum(len(result.verdicts) for result in results)),
        "failures": str(sum(result.count("failed") for result in results)),
        "errors": "0",
        "time": f"{sum(result.seconds for result in results):.3f}",
    }


def _clean(text: str) -> str:
    """XML cannot hold control characters, escaped or not."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
