"""Picks the design that fits the blocks in a project."""

from scanrig import InputError
from scanrig.project.loading import Project
from scanrig_controllers.cascade.jacket_loop import JacketLoop
from scanrig_controllers.design.cascade import CascadeDesign
from scanrig_controllers.design.loop_reactor import LoopReactorDesign
from scanrig_controllers.design.survey import Survey
from scanrig_controllers.loop_reactor.switch_velocity import SwitchVelocity


def design_for(
    project: Project, valve_lag: float | None = None, imc_time: float | None = None
) -> CascadeDesign | LoopReactorDesign:
    """The finished design, or `InputError`."""
    survey = Survey(project)
    found = survey.blocks(JacketLoop) | survey.blocks(SwitchVelocity)
    with project.naming_the_file():
        if not found:
            raise survey.problem(
                "blocks",
                "there is nothing to design; it takes a nonlinear_pi that feeds a jacket_loop, or "
                "a switch_velocity. For a pid, use `scanrig tune`",
            )
        if len(found) > 1:
            raise survey.problem(
                "blocks", f"{' and '.join(found)} each need a plant; design them in a project each"
            )
        ((name, block),) = found.items()
        if isinstance(block, JacketLoop):
            return CascadeDesign(survey, name, block, valve_lag, imc_time)
        if valve_lag is not None or imc_time is not None:
            raise InputError("--valve-lag and --imc-time are for a cascade; this is a loop reactor")
        return LoopReactorDesign(survey, name, block)
