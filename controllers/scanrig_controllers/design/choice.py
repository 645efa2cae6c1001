"""Picks the design that fits the blocks in a project."""

from scanrig import InputError, Project
from scanrig_controllers.cascade.jacket_loop import JacketLoop
from scanrig_controllers.design.cascade import CascadeDesign
from scanrig_controllers.design.loop_reactor import LoopReactorDesign
from scanrig_controllers.loop_reactor.switch_velocity import SwitchVelocity


def design_for(
    project: Project, valve_lag: float | None = None, imc_time: float | None = None
) -> CascadeDesign | LoopReactorDesign:
    """The finished design, or `InputError`. Both times are in seconds, and for a cascade only."""
    blocks = project.blocks().items()
    found = {
        name: block for name, block in blocks if isinstance(block, JacketLoop | SwitchVelocity)
    }
    if not found:
        raise project.error(
            "blocks",
            "there is nothing to design; it takes a nonlinear_pi that feeds a jacket_loop, or "
            "a switch_velocity. For a pid, use `scanrig tune`",
        )
    if len(found) > 1:
        raise project.error(
            "blocks", f"{' and '.join(found)} each need a plant; design them in a project each"
        )
    ((name, block),) = found.items()
    if isinstance(block, JacketLoop):
        return CascadeDesign(project, name, block, valve_lag, imc_time)
    if valve_lag is not None or imc_time is not None:
        raise InputError("--valve-lag and --imc-time are for a cascade; this is a loop reactor")
    return LoopReactorDesign(project, name, block)
