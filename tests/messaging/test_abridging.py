import pickle
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from scanrig.messaging.abridging import SHORTEST, abridged, completed
from scanrig.messaging.status import Status

NAMES = [f"loop{number}" for number in range(SHORTEST + 2)]
EMPTY = Status(
    control="running", blocks={}, alarms={}, interlocks={}, forces={}, manual=[], holds={}
)


def tables(names, gains):
    return {name: {"kp": gains.get(name, 1.0)} for name in names}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(
        st.builds(
            tables,
            st.sampled_from([NAMES, NAMES, NAMES[1:], NAMES[:-1], NAMES[::-1], NAMES[:3], []]),
            st.dictionaries(st.sampled_from(NAMES), st.sampled_from([2.0, None]), max_size=3),
        ),
        max_size=8,
    )
)
def test_every_status_arrives_whole_and_in_its_order(each_blocks):
    sent = heard = None
    for blocks in each_blocks:
        status, before = replace(EMPTY, blocks=blocks), pickle.dumps(heard)
        earlier, heard = heard, completed(pickle.loads(pickle.dumps(abridged(status, sent))), heard)
        assert heard == status and list(heard.blocks) == list(blocks)
        assert pickle.dumps(earlier) == before
        sent = status


def test_one_change_among_many_blocks_is_all_that_is_sent():
    before = replace(EMPTY, blocks=tables(NAMES, {}))
    status = replace(EMPTY, blocks=tables(NAMES, {"loop7": 3.0}))
    assert abridged(status, before).blocks == {"loop7": {"kp": 3.0}}
