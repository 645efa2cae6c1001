"""The keys of a test file."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.table import Assignments, Name, Table, format_version
from scanrig.simulation.set_up import SetUpStep

FORMAT = 1
MAX_EXPECTATIONS = 500
MAX_STEPS = 500
KINDS = ("always", "never", "eventually", "then", "at_most")


class BoundsSpec(Table):
    """Upper bounds on the figures of a loop."""

    rms: NonNegativeFloat | None = None
    """The root mean square of the error."""
    iae: NonNegativeFloat | None = None
    """The integral of the absolute error, over seconds."""
    max_error: NonNegativeFloat | None = None
    """The largest error."""
    overshoot: NonNegativeFloat | None = None
    """The largest overshoot after a step, in the measurement's unit."""
    settling: Duration | None = None
    """The longest time from a step until the error stays within the loop's band."""
    switches: int | None = Field(None, ge=0)
    """Changes from one of the loop's valves to another."""
    travel: NonNegativeFloat | None = None
    """The movement of the loop's output, in full strokes."""

    @property
    def given(self) -> dict[str, float]:
        """The bounds that are set."""
        return self.model_dump(exclude_none=True)


class ExpectationSpec(Table):
    """One thing that must be true of a run."""

    always: str | None = None
    """A condition that holds in every scan."""
    never: str | None = None
    """A condition that holds in no scan."""
    during: str | None = Field(None, alias="while")
    """Judge `always` or `never` only in scans where this holds. It must hold at least once."""
    share: float | None = Field(None, gt=0, le=1)
    """Let `always` or `never` pass if it is right in this share of the judged scans, like 0.95."""
    eventually: str | None = None
    """A condition that holds in at least one scan."""
    when: str | None = None
    """A trigger. It fires each time that it becomes true, and must fire at least once."""
    then: str | None = None
    """The response that must follow each trigger."""
    within: Duration | None = None
    """The time allowed: for `then` after the trigger, for `eventually` after `from`."""
    at_most: BoundsSpec | None = None
    """Upper bounds on the figures of a loop."""
    loop: str | None = None
    """The loop that `at_most` bounds. May be left out when there is only one."""
    start: Duration | None = Field(None, alias="from")
    """Judge from this time on. Default: the start, or for `at_most` the loop's own `from`."""
    until: Duration | None = None
    """Judge up to this time. A response to an earlier trigger may come later."""
    skip_bad: bool = False
    """Leave out the scans in which it reads bad data. Otherwise they fail it."""
    external: bool = True
    """False skips it against an external controller."""
    description: str = ""
    """Why it matters, for the report."""

    @property
    def conditions(self) -> dict[str, str]:
        """Its expressions, by their keys."""
        keys = ("always", "never", "eventually", "when", "then")
        found = {key: getattr(self, key) for key in keys} | {"while": self.during}
        return {key: text for key, text in found.items() if text is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        kinds = [kind for kind in KINDS if getattr(self, kind) is not None]
        if self.when is not None and kinds != ["then"]:
            raise ValueError('"when" goes with "then"; to narrow always or never, write "while"')
        if not kinds:
            raise ValueError(
                "expects nothing; add always, never, eventually, when and then, or at_most"
            )
        if kinds[1:]:
            raise ValueError(f'has both "{kinds[0]}" and "{kinds[1]}"; make it two expectations')
        if self.then is not None and (self.when is None or self.within is None):
            raise ValueError('"then" needs a trigger and a time; add "when" and "within"')
        for key, value, partners in (
            ("while", self.during, ("always", "never")),
            ("share", self.share, ("always", "never")),
            ("within", self.within, ("eventually", "then")),
            ("loop", self.loop, ("at_most",)),
        ):
            if value is not None and kinds[0] not in partners:
                raise ValueError(f'"{key}" goes with {" or ".join(partners)} only; remove it')
        if self.at_most and not self.at_most.given:
            raise ValueError('"at_most" is empty; add a bound, like { rms = 0.5 }')
        if self.until is not None and self.until < (self.start or 0.0):
            raise ValueError('"until" lies before "from"; swap them')
        return self


class TrialSpec(Table):
    """A test file."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    """The version of the file format: 1."""
    project: str = Field(min_length=1)
    """A project file, relative to this file, or the name of an example."""
    description: str = ""
    """What it proves, for the report."""
    overlays: tuple[str, ...] = Field((), alias="with")
    """Overlay files to merge into the project, relative to this file."""
    scenario: dict[str, Any] = Field(default_factory=dict)
    """Keys that replace those of the project's `[scenario]`."""
    set: Assignments = Field(default_factory=dict)
    """Dotted keys of the project, and the values that replace theirs."""
    setup: tuple[SetUpStep, ...] = Field((), max_length=MAX_STEPS)
    """Steps that run in order before the scenario's clock starts."""
    expect: dict[Name, ExpectationSpec] = Field(min_length=1, max_length=MAX_EXPECTATIONS)
