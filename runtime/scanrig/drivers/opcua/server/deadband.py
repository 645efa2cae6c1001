"""The deadband of a subscribed value.

asyncua's own keeps a change of status from the client, and measures from the last sample where
it should from the last report, so that a slow drift is never reported.
"""

import numpy as np
from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService, MonitoredItemValues


class MonitoredItems(MonitoredItemService):  # type: ignore[misc]
    """The monitored items of one subscription. A deadband in percent lets every change pass."""

    def _is_deadband_exceeded(self, values: MonitoredItemValues, flt: ua.DataChangeFilter) -> bool:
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
