"""The names in `[overview]` and its pages."""

import pytest

from scanrig.core.errors import InputError
from scanrig.project.loading import load
from scanrig.project.pages import pages_of
from tests.station.web.stations import TANK


def test_lists_keep_their_order_and_patterns_name_each_tag_once():
    overview = {
        "trend": [["temp", "setpoint"], "shape[2]", "device.skid.online"],
        "pages": {"heat_up": {"groups": {"Z": ["shape", "s*"], "A": ["power"]}, "loops": ["h*"]}},
    }
    first, second = pages_of(load(TANK, [{"overview": overview}]).layout)
    assert (first.title, first.groups, first.loops) == ("Overview", None, None)
    assert first.trend == [["temp", "setpoint"], ["shape[2]"], ["device.skid.online"]]
    assert (second.name, second.title, second.loops) == ("heat_up", "Heat up", ["heating"])
    assert second.groups == [("Z", ["shape", "setpoint"]), ("A", ["power"])]


@pytest.mark.parametrize(
    ("overview", "message"),
    [
        ({"loops": ["heatng"]}, r'overview.loops: no block "heatng"; did you mean "heating"'),
        ({"mimics": ["vessel"]}, r'overview.mimics: no mimic "vessel"'),
        ({"groups": {"Gas": ["air_*"]}}, r'overview.groups.Gas: no tag matches "air_\*"'),
        ({"pages": {"a": {"interlocks": ["keen"]}}}, r"overview.pages.a.interlocks: no interlock"),
        ({"trend": ["shape[3]"]}, "shape has the elements 0 to 2"),
        ({"trend": ["temp[0]"]}, "temp has no elements"),
        ({"trend": ["temp"] * 5}, "room for 4 charts"),
        ({"pages": {"a": {"lops": []}}}, 'did you mean "loops"'),
    ],
)
def test_a_name_that_does_not_fit_is_refused_with_its_key(overview, message):
    with pytest.raises(InputError, match=message):
        load(TANK, [{"overview": overview}])


def test_a_templates_overview_is_each_units_page(tmp_path):
    chosen = '\n[overview]\ntrend = ["shape[1]"]\n[overview.pages.heat]\nloops = ["heating"]\n'
    (tmp_path / "tank.toml").write_text(TANK.read_text("utf-8") + chosen, "utf-8")
    units = [
        f'units.R{n} = {{ template = "tank.toml", set = {{ devices.skid.unit_id = {n} }} }}'
        for n in (1, 2)
    ]
    (lab := tmp_path / "lab.toml").write_text("\n".join(['format = 1\nname = "lab"', *units]))
    pages = {page.name: page for page in pages_of(load(lab).layout)}
    assert list(pages) == ["", "R1", "R1.heat", "R2", "R2.heat"]
    assert (pages["R2"].trend, pages["R2.heat"].loops) == ([["R2.shape[1]"]], ["R2.heating"])
