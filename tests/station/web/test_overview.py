"""What the pages of the process show, and where on the screen, measured in a browser."""

import re
from uuid import uuid4

import pytest
from playwright.sync_api import expect

from scanrig.messaging import mirror
from scanrig.project.examples import examples
from scanrig.project.loading import load
from tests.station.web.hosting import Host
from tests.station.web.stations import TANK

SCREENS = {"laptop": (1280, 800), "tablet": (1080, 810), "upright tablet": (810, 1080)}
PHONE = (390, 844)
# The share of an element that no edge of the screen, or of a scrolled parent, cuts off.
IN_VIEW = """element => new Promise(resolve => {
  const observer = new IntersectionObserver(([entry]) => {
    observer.disconnect();
    resolve(entry.intersectionRatio);
  });
  observer.observe(element);
})"""

# A chart takes its new size only as the next picture is drawn.
DRAWN = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"

# The readouts and captions of a mimic that lie more than a pixel over another one.
OVERLAPS = """all => {
  const boxes = all.map((it) => [it.textContent, it.getBoundingClientRect()]);
  const cross = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 1;
  return boxes.flatMap(([one, a], at) =>
    boxes.slice(0, at).filter(([, b]) => cross(a, b)).map(([other]) => [one, other]));
}"""


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, Host(tmp_path_factory.mktemp("state")) as host:
        patch.setattr(mirror, "SILENCE", 1e9)
        yield host


@pytest.fixture
def page(host, visit):
    return visit(host.url, size=SCREENS["laptop"])


def show(host, page, source, overlay=None, **status):
    """Have the open page follow another project."""
    name = uuid4().hex[:8]
    host.update(project := load(source, [overlay or {}, {"name": name}]), **status)
    expect(page).to_have_title(re.compile(name))
    expect(page.get_by_role("link", name="Running")).to_be_visible()
    page.evaluate(DRAWN)
    return project


def resize(page, size):
    page.set_viewport_size({"width": size[0], "height": size[1]})
    page.wait_for_function("([w, h]) => innerWidth === w && innerHeight === h", arg=list(size))
    page.evaluate(DRAWN)


def is_whole(element):
    return element.evaluate(IN_VIEW) > 0.99


def scrolls(page, way="Height"):
    return page.get_by_role("main").evaluate(f"it => it.scroll{way} > it.client{way}")


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def many_tags():
    """Twenty loops of ten tags each."""
    tags, blocks = {}, {}
    for n in range(20):
        wired = {"type": "float32", "unit": "°C", "range": [0, 100]}
        for k in range(6):
            tags[f"t{n}_{k}"] = {"input": "skid", "register": f"{30101 + 12 * n + 2 * k}", **wired}
        tags[f"v{n}"] = {"output": "skid", "register": f"{40101 + 2 * n}", "safe": 0, **wired}
        tags[f"sp{n}"] = {"initial": 20.0, "writable": True, "unit": "°C"}
        tags |= {f"a{n}": {"initial": 0.0}, f"b{n}": {"initial": 0.0}}
        ports = {"inputs": {"pv": f"t{n}_0", "sp": f"sp{n}"}, "outputs": {"out": f"v{n}"}}
        blocks[f"zone{n}"] = {"type": "pid", "params": {"kp": 1.0}, **ports}
    return {"tags": tags, "blocks": blocks}


def test_the_first_screen_of_every_example_holds_its_mimic_main_loop_and_trend(host, page):
    for name in examples():
        project = show(host, page, name)
        if units := sorted(project.spec.unit_names):
            page.goto(f"{host.url}/#/overview?page={units[0]}")
            expect(page.locator(".sheets [aria-current]")).to_contain_text(units[0])
        for screen, size in SCREENS.items():
            resize(page, size)
            picture, loop = page.locator(".mimic"), page.locator("button.loop").first
            charts = page.locator(".recent .canvas").all()
            where = f"{name} on a {screen}"
            assert not scrolls(page), where
            assert not scrolls(page, "Width"), where
            assert charts, where
            assert all(map(is_whole, [picture, loop, *charts])), where
            assert picture.bounding_box()["width"] > 360, where
            assert charts[0].bounding_box()["height"] > 40, where
        page.goto(f"{host.url}/#/overview")


@pytest.mark.parametrize("name", ["fermenter", "transfer-skid", "batch-reactor"])
def test_nothing_on_a_mimic_overlaps_on_any_screen_when_the_outputs_are_unconfirmed(
    host, page, name
):
    tags = show(host, page, name).spec.tags
    lost = {"device": "io", "reason": "no answer", "pending": False, "since": 0.0}
    host.update(
        unconfirmed={
            key: lost | {"last": it.kind == "bool" or 100.0}
            for key, it in tags.items()
            if it.output
        }
    )
    expect(page.locator(".mimic .readout .doubt:visible").first).to_contain_text("was ")
    for size in [*SCREENS.values(), PHONE]:
        resize(page, size)
        assert not page.locator(".pin > :is(.readout, .doubt)").evaluate_all(OVERLAPS), size
        assert not scrolls(page, "Width"), size


def test_the_main_loop_is_the_chosen_one_and_shows_its_mode(host, page):
    overlay = {"overview": {"loops": ["zone7", "heating"]}, **many_tags()}
    project = show(host, page, TANK, overlay)
    main = page.locator("button.loop").first
    expect(main).to_contain_text("zone7")
    expect(main.locator(".mode")).to_have_text("auto")
    blocks = {name: dict(it.first_settings) for name, it in project.layout.blocks.items()}
    blocks["zone7"]["mode"] = "manual"
    host.update(blocks=blocks)
    expect(main.locator(".mode")).to_have_text("manual")
    expect(page.locator(".legend").first).to_contain_text("t7_0")


def test_a_faceplate_leaves_what_opened_it_in_view(host, page):
    show(host, page, "bioreactor")
    plate = page.get_by_role("complementary", name="Faceplate")
    for size in [*SCREENS.values(), PHONE]:
        resize(page, size)
        for origin in page.locator("button.readout").first, page.locator(".side button.row").last:
            origin.click()
            one, other = page.get_by_role("main").bounding_box(), plate.bounding_box()
            beside = one["x"] + one["width"] <= other["x"] + 1
            assert beside or one["y"] + one["height"] <= other["y"] + 1, size
            assert origin.evaluate(IN_VIEW) > 0.95, size
            page.keyboard.press("Escape")


def test_200_tags_fold_but_what_is_abnormal_stays_in_view(host, page):
    forces = {"b19": {"value": 1.0, "until": None}}
    show(host, page, TANK, many_tags())
    assert not scrolls(page)
    assert is_whole(page.locator("button.loop").first)
    assert all(map(is_whole, page.locator(".recent .canvas").all()))
    computed = card(page, "Computed")
    expect(computed.locator("button.row")).to_have_count(6)
    computed.get_by_role("button", name="Show 36 more").click()
    expect(computed.locator("button.row")).to_have_count(42)

    host.update(forces=forces)
    expect(card(page, "Needs attention").locator("button.row").first).to_contain_text("b19")


def test_pages_show_what_they_name_in_that_order(host, page):
    groups = {"<b>Zone</b>": ["shape", "s*"], "Heat": ["power"]}
    pages = {"heat_up": {"groups": groups, "trend": ["device.skid.online"], "span": "2h"}}
    show(host, page, TANK, {"overview": {"interlocks": [], "pages": pages}})
    expect(card(page, "Loops")).to_be_visible()
    expect(card(page, "Interlocks")).to_have_count(0)
    page.get_by_role("navigation", name="Process").get_by_role("link", name="Heat up").click()
    expect(page.locator(".side h2")).to_have_text(list(groups))
    expect(page.locator(".side .name")).to_have_text(["Shape", "setpoint", "Heater"])
    expect(page.locator(".legend")).to_contain_text(re.compile("device.skid.online *(On|Off)"))
    expect(page.get_by_role("button", name="2 h")).to_have_attribute("aria-pressed", "true")
    page.goto(f"{host.url}/#/overview?page=gone")
    expect(page.get_by_role("main")).to_contain_text('no page "gone"')
