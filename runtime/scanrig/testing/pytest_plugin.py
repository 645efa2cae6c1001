"""The `simulation` fixture. pytest loads this file in every session, so it imports little."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from os import PathLike
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from scanrig.project.loading import Overlay
    from scanrig.simulation.api import Simulation


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add --scanrig-via."""
    parser.getgroup("scanrig").addoption(
        "--scanrig-via",
        choices=("modbus", "opcua", "own"),
        help="run every `simulation` through this bus",
    )


@pytest.fixture
def simulation(request: pytest.FixtureRequest) -> "Iterator[Callable[..., Simulation]]":
    """Start scanrig simulations: `simulation(project, overlays, settings, seed=, via=)`.

    Paths are relative to the test's own file. Each simulation is closed after the test.
    """
    from scanrig.project.examples import examples
    from scanrig.project.loading import load
    from scanrig.simulation.api import Simulation

    folder = request.path.parent

    def start(
        project: str | PathLike[str],
        overlays: "Iterable[Overlay] | None" = None,
        settings: Iterable[str] | Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        via: str | None = None,
    ) -> Simulation:
        beside = folder / project
        source = beside if beside.is_file() else examples().get(str(project), beside)
        merged = [it if isinstance(it, Mapping) else folder / it for it in overlays or ()]
        via = via or request.config.getoption("--scanrig-via")
        return started.enter_context(Simulation(load(source, merged, settings), seed=seed, via=via))

    with ExitStack() as started:
        yield start
