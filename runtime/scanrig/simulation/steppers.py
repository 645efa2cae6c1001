"""Put a project's controller and plant together, in memory or over a bus."""

from scanrig.core.errors import InputError, unknown
from scanrig.project.loading import Project
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.field import Field, MemoryField
from scanrig.simulation.rig import Rig
from scanrig.simulation.stepper import Stepper

BUSES = ("modbus", "opcua", "own")


def open_stepper(project: Project, seed: int | None = None, via: str | None = None) -> Stepper:
    """A stepper at time zero. Close its `field` after use."""
    if via is not None and via not in BUSES:
        raise InputError(unknown("bus", via, BUSES))
    if seed is not None and seed < 0:
        raise InputError(f"a seed is 0 or more, not {seed}")
    symbols = check_simulation(project)
    field: Field
    if via is None:
        field = MemoryField(Rig(project.spec, project.catalog, seed))
    else:
        from scanrig.simulation.served.bus_field import BusField

        field = BusField(project, seed, via)
    return Stepper(project, symbols, field)
