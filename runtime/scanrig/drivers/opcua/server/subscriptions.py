"""Subscriptions, where asyncua's depart from the specification."""

import math
from dataclasses import replace

import numpy as np
from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService, MonitoredItemValues

FASTEST_MS, SLOWEST_MS = 20.0, 3_600_000.0
"""The publishing intervals on offer."""
MOST_QUIET_CYCLES = 5000
SHORTEST_LIFE_MS = 10_000.0
"""A subscription outlives a client's pause of this long, whatever was asked for."""

_Codes = ua.StatusCodes


def revised(asked: ua.CreateSubscriptionParameters) -> ua.CreateSubscriptionParameters:
    """The nearest parameters that make sense (Part 4, 5.14.2)."""
    interval = asked.RequestedPublishingInterval
    # In this order, NaN too becomes the fastest.
    interval = min(max(FASTEST_MS, interval), SLOWEST_MS)
    quiet_cycles = min(max(1, asked.RequestedMaxKeepAliveCount), MOST_QUIET_CYCLES)
    least_life = max(3 * quiet_cycles, math.ceil(SHORTEST_LIFE_MS / interval))
    return replace(
        asked,
        RequestedPublishingInterval=interval,
        RequestedMaxKeepAliveCount=quiet_cycles,
        RequestedLifetimeCount=max(asked.RequestedLifetimeCount, least_life),
    )


def part_of(data: ua.DataValue, index_range: str | None) -> ua.DataValue:
    """Some elements of an array. asyncua would send them all, and the client take the first."""
    if not index_range or data.StatusCode.is_bad():
        return data
    if (elements := _elements(index_range)) is None:
        return ua.DataValue(StatusCode=ua.StatusCode(_Codes.BadIndexRangeInvalid))
    whole = data.Value.Value if data.Value.is_array else None
    if part := (whole or [])[elements]:
        return replace(data, Value=ua.Variant(part, data.Value.VariantType))
    return ua.DataValue(StatusCode=ua.StatusCode(_Codes.BadIndexRangeNoData))


def _elements(index_range: str) -> slice | None:
    """What "2" or "2:5" selects. None if it is malformed."""
    ends = index_range.split(":")
    if len(ends) > 2 or not all(end.isdecimal() and len(end) < 10 for end in ends):
        return None
    return slice(int(ends[0]), int(ends[-1]) + 1)


class MonitoredItems(MonitoredItemService):  # type: ignore[misc]
    """The monitored items of one subscription. A deadband in percent lets every change pass."""

    async def _create_data_change_monitored_item(
        self, params: ua.MonitoredItemCreateRequest
    ) -> ua.MonitoredItemCreateResult:
        index_range = params.ItemToMonitor.IndexRange
        if index_range and _elements(index_range) is None:
            return ua.MonitoredItemCreateResult(ua.StatusCode(_Codes.BadIndexRangeInvalid))
        return await super()._create_data_change_monitored_item(params)

    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        """Report a new value, if it differs in the elements that were asked for."""
        if not error:
            item = self._monitored_items[self._monitored_datachange[handle]]
            value = part_of(value, item.read_value_id.IndexRange)
        await super().datachange_callback(handle, value, error)

    def _is_deadband_exceeded(self, values: MonitoredItemValues, flt: ua.DataChangeFilter) -> bool:
        # asyncua's keeps a change of status from the client, and measures from the last sample
        # where it should from the last report, so that a slow drift is never reported.
        reported, current = values.old_dvalue, values.current_dvalue
        if flt.DeadbandType != ua.DeadbandType.Absolute or reported is None:
            return True
        if reported.StatusCode != current.StatusCode:
            return True
        try:
            moved = np.abs(np.subtract(current.Value.Value, reported.Value.Value)).max()
        except (TypeError, ValueError):
            # A bool has no deadband.
            return True
        if moved > flt.DeadbandValue:
            return True
        values.current_dvalue = reported
        return False
