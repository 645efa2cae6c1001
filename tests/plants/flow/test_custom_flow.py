import numpy as np
import pytest

from scanrig_plants.flow.custom_flow import CustomFlow, CustomFlowParameters


def flow(source, inlet=1.0, **params):
    variables = {"x": {"inlet": inlet, "source": source}}
    return CustomFlow(CustomFlowParameters(**{"variables": variables} | params))


def test_a_second_order_reaction_converges_to_its_analytic_outlet_at_first_order():
    plants = [flow("-k * x**2", constants={"k": 3}, cells=cells) for cells in (50, 100, 200)]
    errors = np.array([abs(plant.outlet - 1 / 4) for plant in plants])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.05)


def test_the_outputs_show_the_controlled_one_of_several_variables():
    variables = {"a": {"inlet": 1, "source": "-a"}, "b": {"inlet": 0, "source": "a"}}
    plant = CustomFlow(CustomFlowParameters(variables=variables, controlled="b"))
    assert plant.outlet == pytest.approx(1 - 1.01**-100)
    assert plant.source == pytest.approx(1 - plant.outlet)


def test_a_source_may_depend_on_position_and_load_and_count_in_minutes():
    plant = flow("load * z", inlet=0, time_unit="1min")
    plant.load = 2.0
    plant.step(6)
    assert plant.outlet == pytest.approx(2 * 0.95 * 0.1, rel=0.01)


def test_a_stiff_source_does_not_overshoot():
    variables = {"x": {"inlet": 0, "source": "y"}, "y": {"inlet": 0, "source": "500 * (1 - y)"}}
    plant = CustomFlow(CustomFlowParameters(variables=variables, cells=10))
    assert plant.fields[1].max() <= 1
    assert plant.outlet == pytest.approx(1, abs=0.01)


def test_a_source_too_stiff_to_integrate_is_refused():
    variables = {"x": {"inlet": 0, "source": "y"}, "y": {"inlet": 0, "source": "1e9 * (1 - y)"}}
    with pytest.raises(ValueError, match="too fast for the flow"):
        CustomFlow(CustomFlowParameters(variables=variables))


@pytest.mark.parametrize(
    ("source", "params", "reason"),
    [
        ("-k1 * x", {"constants": {"k": 1}}, 'x.source: no variable or constant "k1"; did you'),
        ("x^2", {}, "x.source: .*for a power"),
        ("log(x - 2)", {}, "x.source is not finite"),
        ("1 / k", {"constants": {"k": 0}}, "x.source cannot be computed"),
        ("-x", {"constants": {"z": 1}}, '"z" is taken'),
        ("-x", {"controlled": "y"}, 'controlled: no variable "y"'),
        ("-100 * x", {}, "too coarse"),
        ("-1e9 * max(z - 0.5, 0) * (x - 1)", {"cells": 2000}, "too coarse.*beyond the limit"),
    ],
)
def test_equations_that_cannot_work_are_refused(source, params, reason):
    with pytest.raises(ValueError, match=reason):
        flow(source, **params)
