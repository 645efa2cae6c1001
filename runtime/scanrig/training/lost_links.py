"""Which outputs a simulated plant does not get, because the link to their device is lost."""

from collections.abc import Mapping
from typing import Any

from scanrig.core.names import device_signal
from scanrig.core.program import Program
from scanrig.core.state import decode, encode
from scanrig.core.values import Value
from scanrig.drivers.receipts import Delivery, Shortfall

_LOST = "the link is lost"


class LostLinks:
    """Follows the devices' health from scan to scan, whichever way the values reach the plant."""

    def __init__(self, program: Program, remembered: Mapping[str, Any] | None = None) -> None:
        """`remembered` is what `remember` gave. Without it, a loss counts as beginning now."""
        spec, self._program = program.project, program
        self._outputs = {name: tag.output for name, tag in spec.tags.items() if tag.output}
        self._slots = {it: program.image.slot(device_signal(it, "online")) for it in spec.devices}
        self._lost: dict[str, Any] = dict(remembered or {})
        """When each device was lost, and its outputs in the scan before that."""
        self._applied: Mapping[str, Value] = {}
        if program.now is not None:
            self.scanned()

    def changes(self) -> bool:
        """Whether the last scan has lost a link or regained one."""
        values = self._program.image.values
        return any(bool(values[slot]) == (it in self._lost) for it, slot in self._slots.items())

    def scanned(self) -> None:
        """Take in the last scan."""
        program = self._program
        for device, slot in self._slots.items():
            if program.image.values[slot]:
                self._lost.pop(device, None)
            elif device not in self._lost:
                last = {name: encode(value) for name, value in self._applied.items()}
                self._lost[device] = program.now, last
        self._applied = program.outputs.applied

    def remember(self) -> dict[str, Any]:
        """The losses under way, for a later return to this moment."""
        return dict(self._lost)

    def delivery(self) -> Delivery:
        """The outputs of the lost devices."""
        lost = {name: self._lost[it] for name, it in self._outputs.items() if it in self._lost}
        return Delivery(
            {name: decode(last.get(name)) for name, (_, last) in lost.items()},
            {name: Shortfall(_LOST, since) for name, (since, _) in lost.items()},
        )
