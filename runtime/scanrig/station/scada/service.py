"""The station's service that runs the servers for SCADA."""

from scanrig.core.schema.scada import ScadaSpec
from scanrig.station.context import Station
from scanrig.station.scada.outlet import Outlet


class ScadaService:
    """Serves `[scada.modbus]` and `[scada.opcua]`. It imports only the bus that is asked for."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._spec = ScadaSpec()
        self._outlets: list[Outlet] = []

    async def start(self) -> list[str]:
        """Listen, and give the URLs."""
        station = self._station
        self._spec = spec = station.mirror.project.spec.scada
        outlets = self._outlets
        # Both are made before either starts, since a reload may come in between.
        if spec.modbus:
            from scanrig.station.scada.modbus import ModbusOutlet

            outlets.append(ModbusOutlet(station, spec.modbus))
        if spec.opcua:
            from scanrig.station.scada.opcua import OpcUaOutlet

            outlets.append(OpcUaOutlet(station, spec.opcua))
        for outlet in outlets:
            await outlet.start()
        return [outlet.server.url for outlet in outlets]

    def outdated(self) -> bool:
        """Whether the project now asks for other servers, or for other items on them."""
        changed = self._station.mirror.project.spec.scada != self._spec
        return changed or any(outlet.outdated for outlet in self._outlets)

    async def stop(self) -> None:
        """Close the servers."""
        while self._outlets:
            await self._outlets.pop().stop()
