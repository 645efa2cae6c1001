"""Find nodes on a server. What is found holds for one session only."""

from asyncua import ua

from scanrig.drivers import LinkError, unknown
from scanrig.drivers.opcua.addresses import Address, BrowsePath, NodeName
from scanrig.drivers.opcua.session import Session
from scanrig.drivers.opcua.variants import status_name

OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)
MAX_CHILDREN = 100_000
MAX_COMPARED = 50


class NotFound(Exception):
    """The server is there, but this node is not. The message says where the search ended."""


class Lookup:
    """One search, which browses each folder once however many paths lead through it."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._children: dict[ua.NodeId, list[ua.ReferenceDescription]] = {}
        self._named: dict[ua.NodeId, dict[str, set[ua.NodeId]]] = {}

    async def find(self, address: Address) -> ua.NodeId:
        """The id that a node has in this session."""
        if isinstance(address, NodeName):
            if address.namespace not in self._session.namespaces:
                raise NotFound(unknown("namespace", address.namespace, self._session.namespaces))
            return ua.NodeId(address.identifier, self._session.namespaces.index(address.namespace))
        node = OBJECTS
        for depth, step in enumerate(address.steps):
            named = await self._by_name(node)
            matches = named.get(step, set())
            if len(matches) != 1:
                here = BrowsePath(address.steps[:depth])
                if matches:
                    raise NotFound(f'{here} has several nodes "{step}"; use a node id')
                # Looking for a near miss is slow, and this runs beside the scan.
                names = named if len(named) <= MAX_COMPARED else ()
                raise NotFound(f"{here} has {unknown('node', step, names)}")
            (node,) = matches
        return node

    async def _by_name(self, node: ua.NodeId) -> dict[str, set[ua.NodeId]]:
        if node not in self._named:
            named: dict[str, set[ua.NodeId]] = {}
            for child in await self.children(node):
                named.setdefault(child.BrowseName.Name or "", set()).add(child.NodeId)
            self._named[node] = named
        return self._named[node]

    async def children(self, node: ua.NodeId) -> list[ua.ReferenceDescription]:
        """What lies directly under a node, on this server."""
        if node not in self._children:
            found = await self._browse(node)
            self._children[node] = [child for child in found if self._make_local(child)]
        return self._children[node]

    async def _browse(self, node: ua.NodeId) -> list[ua.ReferenceDescription]:
        request = ua.BrowseRequest()
        request.Parameters.NodesToBrowse = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                ResultMask=ua.BrowseResultMask.All,
            )
        ]
        results = (await self._session.call(request, ua.BrowseResponse)).Results
        found: list[ua.ReferenceDescription] = []
        for _ in range(MAX_CHILDREN):
            if len(results or ()) != 1:
                raise LinkError("the server sent no result for a browse")
            if results[0].StatusCode.is_bad():
                raise NotFound(status_name(results[0].StatusCode.value))
            found += results[0].References or ()
            if not results[0].ContinuationPoint:
                return found
            if len(found) > MAX_CHILDREN:
                break
            more = ua.BrowseNextRequest()
            more.Parameters.ReleaseContinuationPoints = False
            more.Parameters.ContinuationPoints = [results[0].ContinuationPoint]
            results = (await self._session.call(more, ua.BrowseNextResponse)).Parameters.Results
        raise NotFound(f"a folder has more than the limit of {MAX_CHILDREN} nodes")

    def _make_local(self, child: ua.ReferenceDescription) -> bool:
        """Give a reference a plain node id. False if it points outside this server."""
        node, namespaces = child.NodeId, self._session.namespaces
        uri = getattr(node, "NamespaceUri", None)
        if getattr(node, "ServerIndex", 0) or (uri and uri not in namespaces):
            return False
        index = namespaces.index(uri) if uri else node.NamespaceIndex
        child.NodeId = ua.NodeId(node.Identifier, index)
        return index < len(namespaces)
