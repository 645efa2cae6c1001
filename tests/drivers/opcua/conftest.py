import pytest

from tests.peers.node_opcua import NodeServer


@pytest.fixture(scope="session")
def node_process(tmp_path_factory):
    with NodeServer(tmp_path_factory.mktemp("node")) as server:
        server.boot()
        yield server


@pytest.fixture
def plc(node_process):
    """A node-opcua server that offers plain and encrypted connections."""
    node_process("reset")
    return node_process
