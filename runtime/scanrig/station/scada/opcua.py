"""The controller as an OPC UA server."""

from collections.abc import Mapping

from scanrig.core.errors import InputError
from scanrig.core.schema.scada import ScadaOpcUaSpec
from scanrig.core.values import Value
from scanrig.drivers.opcua.server.server import OpcUaServer
from scanrig.drivers.opcua.server.sessions import Security
from scanrig.drivers.server import Client, ServedDevice
from scanrig.messaging.messages import Actor, Role
from scanrig.project.scada import Item, items_of
from scanrig.records.users import Users
from scanrig.station.context import Station
from scanrig.station.scada.outlet import Outlet

KEY_FOLDER = "opcua"


class OpcUaOutlet(Outlet):
    """Serves every item, at a node that has its name."""

    server: OpcUaServer

    def __init__(self, station: Station, spec: ScadaOpcUaSpec) -> None:
        super().__init__(station, items_of(station.mirror.layout))
        self._spec = spec
        self._users = users = Users(station.folder)
        if spec.secured and not users.any():
            raise InputError(
                f"scada.opcua: {spec.listen} needs a login, and there are no users; "
                "add one with `scanrig users add`"
            )
        security = Security(
            station.folder / KEY_FOLDER,
            require_encryption=spec.secured,
            allow_anonymous=not spec.secured,
            login=lambda name, password: users.login(name, password) is not None,
            stamp=users.stamp,
        )
        url = f"opc.tcp://{spec.listen}"
        self.server = OpcUaServer(url, {self.device: self._served(self.items)}, security=security)

    def fits(self) -> bool:
        mirror = self.station.mirror
        project = mirror.project.spec
        wanted = project.scada.opcua, project.name, items_of(mirror.layout)
        return wanted == (self._spec, self.device, self.items)

    def take_on_new_items(self) -> None:
        items = items_of(self.station.mirror.layout)
        keeps_all = all(items.get(name) == item for name, item in self.items.items())
        if keeps_all and self.server.extend(self.device, self._served(items)):
            self.items = items

    async def tend(self) -> None:
        await self.server.end_lapsed_sessions()

    def _served(self, items: Mapping[str, Item]) -> ServedDevice:
        return ServedDevice(
            {name: item.tag for name, item in items.items()},
            frozenset(name for name, item in items.items() if item.tag.writable),
            self._write,
            takes_orders=True,
            on_refusal=self._refused,
            states={name: item.states for name, item in items.items() if item.states},
        )

    async def _write(self, values: dict[str, Value], client: Client) -> None:
        await self.order(values, self._actor(client))

    def _refused(self, target: str, value: object, why: str, client: Client) -> None:
        self.audit_refusal({target: value}, why, self._actor(client))

    def _actor(self, client: Client) -> Actor:
        return Actor(client.user or "anonymous", self._role_of(client), f"opcua {client.address}")

    def _role_of(self, client: Client) -> Role:
        if client.user:
            return self._users.role_of(client.user) or "viewer"
        return "viewer" if self._spec.secured or self._users.any() else "operator"
