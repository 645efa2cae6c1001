import pytest

from tests.realtime.supervisor.oven import Oven, plant_server


@pytest.fixture(scope="session")
def served_oven(tmp_path_factory):
    with plant_server(tmp_path_factory.mktemp("plant")) as served:
        yield served


@pytest.fixture
def oven(tmp_path, served_oven):
    return Oven(tmp_path, *served_oven)
