import pickle

import numpy as np

from scanrig.core.commands import Set
from scanrig.core.values import GOOD, Reading, bad
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.realtime.control.packing import Packed


def test_a_packed_journal_arrives_as_its_entries_were_when_they_were_added():
    readings = [
        Reading("temp", -0.0, GOOD, 0.5),
        Reading("open", True, bad("wire break"), 0.25),
        Reading("profile", np.array([1.0, 2.0]), GOOD, 0.5),
    ]
    entries = [
        Keyframe("start", {"state": [1]}, 0.0, 1.0, 2.0),
        ScanRecord(1.0, ("fast", "slow"), readings, [Set(name="sp", value=3)], {"valve": 4.0}),
        ScanRecord(2.0, (), [], (), {}),
    ]
    journal, expected = Packed(), repr(entries)
    for entry in entries:
        journal.add(entry)
    entries[0].snapshot["state"].append(2)
    arrived = pickle.loads(pickle.dumps(journal))
    assert repr(arrived) == expected
    assert arrived[1].readings[0].quality is GOOD
