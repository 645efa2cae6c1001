"""Who is told what and when, in virtual time, and in which words."""

import json
from pathlib import Path

import pytest

from scanrig.core.commands import StartBatch
from scanrig.core.errors import InputError
from scanrig.station.sending.concerns import Concern, Mention, compose, concerns_in, values_of
from scanrig.station.sending.pager import Pager
from tests.station.sending.hosting import Lab

SAMPLE = Path(__file__).parents[2] / "formats/notify-1.json"


class Night:
    """A lab whose recipients take every message."""

    def __init__(self, overlay=None, **recipients):
        tables = {name: {"url": "json://127.0.0.1"} | it for name, it in recipients.items()}
        self.lab, self.pager = Lab({"notify": tables} | (overlay or {})), Pager()
        self.pager.recipients = self.lab.mirror.project.spec.notify
        self.told = {name: [] for name in self.pager.recipients}

    def wait(self, seconds, *commands):
        for second in range(seconds):
            self.lab.scan(*(() if second else commands))
            now = self.lab.now
            self.pager.follow(now, concerns_in(self.lab.mirror), all_known=True)
            for name, told in self.told.items():
                if cases := self.pager.take(now, name):
                    self.pager.sent(now, name, [(it, it.occurrence) for it in cases])
                    told.append((now, *(it.concern.key for it in cases)))


def setting(name, value):
    return {"do": "set", "name": name, "value": value}


def act(name):
    return {"do": "act", "name": name}


def test_repeats_and_escalation_go_on_until_somebody_acknowledges():
    night = Night(first={"repeat": "4min"}, backup={"after": "10min", "repeat": 0})
    night.wait(900, setting("R1.temp", 39))
    night.wait(600, {"do": "acknowledge"})
    assert [it[0] for it in night.told["first"]] == [3, 245, 487, 729]
    assert night.told["backup"] == [(603, "alarm R1.too_warm")]
    assert night.pager.stored(0) is None


def test_the_backup_sleeps_on_if_somebody_acknowledges_or_shelves_in_time():
    night = Night(backup={"after": "1min"})
    night.wait(59, setting("R1.temp", 39), setting("R2.temp", 39))
    shelve = {"do": "shelve", "name": "R2.too_warm", "duration": "1h"}
    night.wait(100, {"do": "acknowledge", "name": "R1.too_warm"}, shelve)
    assert night.told == {"backup": []}


def test_each_gets_their_priorities_and_their_units_and_a_templates_recipient_its_own():
    own = {"units": {"R1": {"set": {"notify.owner.url": "json://127.0.0.1"}}}}
    night = Night(own, urgent={"priority": "high"}, second={"units": ["R2"]})
    night.wait(5, setting("R1.foam", 1), setting("R2.temp", 39))
    assert night.told == {
        "urgent": [(3, "alarm R2.too_warm")],
        "second": [(3, "alarm R2.too_warm")],
        "R1.owner": [(3, "alarm R1.foaming")],
    }
    night.pager.follow(5, [Concern("control down", None, "critical", "", "")], all_known=False)
    night.pager.take(5, "R1.owner")
    assert [it.concern.key for it in night.pager.take(7, "R1.owner")] == ["control down"]


def test_a_prompt_is_repeated_until_answered_and_a_hold_by_hand_is_told_once():
    night = Night(first={"priority": "high", "repeat": "1min"})
    night.wait(70, act("R1.culture.start"))
    night.wait(70, act("R1.culture.confirm"))
    night.wait(200, act("R1.culture.hold"))
    assert [it[1:] for it in night.told["first"]] == [
        *2 * [("prompt R1.culture",)],
        ("held R1.culture",),
    ]


def test_a_sequence_that_holds_itself_is_told_by_its_alarm_alone():
    night = Night({"sequences": {"R1.culture": {"hold_when": "foam > 0"}}}, a={"priority": "high"})
    night.wait(1, act("R1.culture.start"))
    night.wait(1, act("R1.culture.confirm"))
    night.wait(10, setting("R1.foam", 1))
    assert [it[1:] for it in night.told["a"]] == [("alarm R1.culture.held",)]


def test_an_alarm_that_chatters_is_news_every_five_minutes_and_still_escalates():
    night = Night(first={"repeat": 0}, backup={"after": "2min", "repeat": 0})
    for turn in range(70):
        night.wait(5, setting("R1.temp", 37 if turn % 2 else 39))
    assert [it[0] for it in night.told["first"]] == [3, 305]
    assert [it[0] for it in night.told["backup"]] == [123]


def test_a_flood_is_one_digest_and_a_trickle_one_message_a_minute():
    alarms = {f"a{at}": {"when": f"R1.foam > {at + 1}"} for at in range(200)}
    night = Night({"alarms": alarms}, first={"priority": "medium"})
    night.wait(300, setting("R1.foam", 100.5))
    assert [len(it) - 1 for it in night.told["first"]] == [100]
    items = [Mention(it.concern, 0, "", False) for it in night.pager.cases.values()]
    title, body = compose(night.lab.mirror, items, "")
    assert title.startswith("lab 1: 100 things need attention")
    assert body.count("Medium: ") == 20 and body.endswith("And 80 more.")
    for level in range(101, 201):
        night.wait(3, setting("R1.foam", level + 0.5))
    night.wait(60)
    assert len(night.told["first"][1:]) == 3 + 5
    assert sum(len(it) - 1 for it in night.told["first"]) == 200


def test_a_message_gives_unit_batch_value_and_link_and_a_users_text_forges_no_line():
    lab = Lab({})
    lab.scan(StartBatch(name="EC-0412", sequence="R2.culture"), setting("R2.temp", 38.25))
    concern = next(concerns_in(lab.mirror))
    item = Mention(concern, 0, values_of(lab.mirror, concern), False)
    lab.scan(setting("R2.temp", 30))
    title, body = compose(lab.mirror, [item], "https://gateway")
    assert title == "lab 1: alarm R2.too_warm (high)"
    assert body.splitlines()[:6] == [
        "High: Too <b>warm</b> & *rising* Unit: R9",
        "Alarm: R2.too_warm",
        "Unit: R2",
        "Batch: EC-0412",
        "Value: R2.temp = 38.25 °C",
        "Now: R2.temp = 30 °C",
    ]
    assert body.endswith("https://gateway/#/alarms")
    assert next(concerns_in(lab.mirror)).text.endswith("(it has cleared since)")


def test_the_stored_sample_opens_and_a_clock_that_went_back_puts_nothing_off():
    stored = json.loads(SAMPLE.read_text())
    warm = Concern("alarm R1.too_warm", 1.0, "high", "R1", "")
    for wall, escalates_at in ((1_800_000_100, 500), (0, 600)):
        pager = Night(on_call={}, backup={"after": "10min"}).pager
        pager.restore(0, wall, stored)
        assert not wall or pager.stored(wall) == stored
        pager.follow(0, [warm], all_known=True)
        assert not pager.due(escalates_at, "on_call")
        assert pager.due(escalates_at, "backup") and not pager.due(escalates_at - 1, "backup")
    with pytest.raises(InputError, match="reads format 1, not 2; upgrade scanrig"):
        Pager().restore(0, 0, stored | {"format": 2})
