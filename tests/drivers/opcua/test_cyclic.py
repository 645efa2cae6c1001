"""Our packing of reads and writes, held against asyncua's."""

from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given, settings
from hypothesis import strategies as st

from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import bad
from scanrig.drivers.conditioning import NOT_FINITE
from scanrig.drivers.driver import LinkError
from scanrig.drivers.opcua import cyclic, variants

KINDS = st.sampled_from(list(variants.LIMITS))
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.booleans()
STAMP = st.none() | st.just(datetime(2026, 1, 1, tzinfo=UTC))
PICO = st.none() | st.just(7)
VARIANTS = st.one_of(
    st.builds(lambda number, kind: variants.encode(number, kind)[0], NUMBERS, KINDS),
    st.sampled_from([ua.Variant(), ua.Variant("text"), ua.Variant([1.0, 2.0])]),
)
STATUSES = st.sampled_from([None, *map(ua.StatusCode, (0, 0x40000000, 0x80340000))])
DATA = st.builds(ua.DataValue, VARIANTS, STATUSES, STAMP, STAMP, PICO, PICO)


def answer(results):
    count = len(results).to_bytes(4, "little")
    return count + b"".join(map(struct_to_binary, results)) + b"\xff" * 4


@settings(derandomize=True, deadline=None)
@given(st.lists(DATA, min_size=1, max_size=4))
def test_a_read_unpacks_to_what_asyncua_packed_and_every_shorter_one_is_refused(results):
    body = answer(results)
    for (held, status), data in zip(cyclic.unpack_samples(body), results, strict=True):
        assert status == variants.sample_of(data)[1]
        if data.Value.VariantType is ua.VariantType.Float:
            assert held == np.float32(data.Value.Value)
        else:
            assert (held.Value if isinstance(held, ua.Variant) else held) == data.Value.Value
    for length in range(len(body)):
        with pytest.raises(LinkError):
            cyclic.unpack_samples(body[:length])


@settings(derandomize=True, deadline=None)
@given(NUMBERS | st.lists(NUMBERS, min_size=1, max_size=3).map(lambda x: np.array(x, float)), KINDS)
def test_a_write_is_byte_for_byte_the_bare_value_that_asyncua_would_send(value, kind):
    node = ua.NodeId("Heater", 3)
    variant, clamped = variants.encode(value, kind)
    item = ua.WriteValue(node, ua.AttributeIds.Value, None, ua.DataValue(variant, None))
    assert cyclic.CyclicNode(node).to_write(value, kind) == (struct_to_binary(item), clamped)


@pytest.mark.parametrize("kind", ["number", "bool"])
@pytest.mark.parametrize("held", [float("nan"), float("inf")])
def test_what_is_not_finite_is_bad(held, kind):
    [sample] = cyclic.unpack_samples(answer([ua.DataValue(held)]))
    tag = TagSpec(type="bool" if kind == "bool" else None)
    assert variants.decode(tag, sample)[1] == bad("no reading; check the sensor and its wiring")
    assert variants.decode(tag, sample)[1] == NOT_FINITE
