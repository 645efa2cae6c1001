"""Drawings in a browser, and the loops that the pages make of a project's wiring."""

import re
import shutil
import socket
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.processes import scanrig
from tests.programs import free_port
from tests.station.web.stations import station

PLANT = Path(__file__).parents[2] / "project/mimics/plant"
WHITE, DARK = "rgb(255, 255, 255)", "rgb(89, 99, 111)"


def drawn(page, *names):
    """Put mimics on the page by themselves, whatever the overview chooses to show."""
    page.get_by_role("navigation").get_by_role("link", name="Tags").click()
    page.get_by_role("main", name="Tags").wait_for()
    page.evaluate(
        """async (names) => {
          const { mimic } = await import("/static/parts/mimic.js");
          const stages = names.map(mimic);
          for (const stage of stages) stage.style.height = "260px";
          document.querySelector("main").replaceChildren(...stages);
        }""",
        list(names),
    )
    return page.locator(".mimic").all()


def test_drawings_show_values_states_and_marks_and_open_faceplates(tmp_path, visit):
    with station("demo", PLANT / "plant.toml", "--state", tmp_path) as mixer:
        page = visit(mixer.url)
        tank, again, diagram = drawn(page, "tank", "again", "diagram")
        expect(tank.locator("#text1")).to_have_text("50.0 L")
        expect(again.locator("#text1")).to_have_text("000.0 L")
        expect(tank.locator("#sign")).to_have_css("fill", "rgb(200, 180, 0)")
        expect(tank.locator("#caption")).to_have_text("Rührkessel <b>")
        expect(tank.locator("[data-liquid]")).to_have_css("clip-path", re.compile(r"inset\(75%"))
        expect(again.locator("[data-liquid]")).to_have_css("clip-path", re.compile(r"inset\(50%"))
        curve = re.compile(r"^M120 100L.*L170 70$")
        expect(tank.locator("[data-pen=wanted]")).to_have_attribute("d", curve)
        labels = ["Buffer and media store", "Stage: idle", "Waiting"]
        expect(diagram.locator("text")).to_have_text(labels)

        pump, waiting = tank.locator("#use1 circle"), diagram.locator("[data-state] rect")
        expect(pump).to_have_css("fill", DARK)
        mixer.command("set", name="stage", value="filling")
        expect(waiting).to_have_css("fill", WHITE)
        button = tank.get_by_role("button", name="Feed pump")
        over, under = button.bounding_box(), pump.bounding_box()
        assert over == pytest.approx(under, abs=2)
        button.focus()
        page.keyboard.press("Enter")
        expect(page.get_by_role("complementary", name="Faceplate")).to_contain_text("Feed pump")
        page.keyboard.press("Escape")
        expect(button).to_be_focused()

        mixer.command("set", name="pump", value=True)
        expect(pump).to_have_css("fill", WHITE)
        expect(waiting).to_have_css("fill", DARK)
        mixer.command("force", name="level", value=180)
        expect(pump).to_have_css("fill", DARK)
        for mark in ("Forced", "Held by an interlock", re.compile("priority")):
            expect(tank.get_by_role("img", name=mark)).to_be_visible()

        # A formula's result has nothing of the scale of the tag that it reads.
        page.get_by_role("navigation").get_by_role("link", name="Overview").click()
        loop = page.get_by_role("button", name="Level loop")
        expect(loop.locator(".pv")).to_contain_text("130")
        expect(loop.locator(".bar")).to_have_text("−5050")
        [tank] = drawn(page, "tank")
    expect(tank.locator("#text1")).to_have_text("– – – L")
    expect(tank.locator("#use1")).to_have_attribute("data-state", "unknown")
    expect(tank.locator("[data-liquid]")).to_have_attribute("data-liquid", "unknown")
    expect(tank.locator("[data-pen=wanted]")).to_have_attribute("d", "")


def test_a_reload_takes_an_edited_drawing_which_runs_and_loads_nothing(tmp_path, visit):
    folder = shutil.copytree(PLANT, tmp_path / "plant")
    project, drawing = folder / "plant.toml", folder / "drawio.svg"
    project.write_text(project.read_text("utf-8").replace("5020", str(free_port())), "utf-8")
    text = drawing.read_text("utf-8")
    drawing.write_text(text.replace("<defs/>", '<text y="9" data-tag="gone">1.5</text>'), "utf-8")
    state = ["--state", tmp_path / "state"]
    run = ("run", project, *state, "--set", "runtime.watchdog=60s")
    with socket.create_server(("127.0.0.1", 0)) as bait, station(*run) as mixer:
        mixer.process.wait_for("control started")
        page, url = visit(mixer.url), f"http://127.0.0.1:{bait.getsockname()[1]}/a"
        [diagram] = drawn(page, "diagram")
        expect(page.get_by_text('no tag "gone"')).to_be_visible()
        expect(diagram.locator("text").first).to_have_text("– – –")

        drawing.write_text(text[:-20], "utf-8")
        assert "drawio.svg: not valid SVG" in scanrig("reload", project, *state, status=2).stderr
        extras = (
            f'<script>document.title = "ran"</script><style>@import "{url}";</style>'
            f'<image href="{url}" width="9" height="9" onerror="document.title = \'ran\'"/>'
            f'<rect width="9" height="9" style="fill: url({url})"/><text y="20">Edited</text>'
        )
        drawing.write_text(text.replace("<defs/>", extras), "utf-8")
        assert "leaves out its <script> elements" in scanrig("check", project).stderr
        assert "~ drawio.svg" in scanrig("reload", project, *state).stdout
        expect(page.get_by_text('no tag "gone"')).to_have_count(0)
        [diagram] = drawn(page, "diagram")
        expect(diagram.locator("text").first).to_have_text("Edited")
        assert page.title() != "ran"
        bait.setblocking(False)
        with pytest.raises(BlockingIOError):
            bait.accept()


def test_the_zd_law_is_the_only_loop_and_takes_the_operators_setpoint(tmp_path, visit):
    with station("demo", "plug-flow-zd", "--state", tmp_path) as reactor:
        page = visit(reactor.url)
        loop = page.locator("button.loop")
        expect(loop).to_contain_text(["Sets the velocity"])
        expect(loop.locator(".mode")).to_have_text("manual")
        loop.click()
        page.get_by_role("textbox", name="Setpoint", exact=True).fill("0.45")
        page.keyboard.press("Enter")
        expect(loop).to_contain_text("Target0.4500")
        assert reactor.value("setpoint") == 0.45


def test_the_ring_shows_the_controlled_value_and_feeds_the_port_that_it_names(tmp_path, visit):
    with station("demo", "loop-reactor-ring", "--state", tmp_path) as ring:
        page = visit(ring.url)
        expect(page.locator("button.loop .pv [data-tag]")).to_have_attribute(
            "data-tag", "front_temp"
        )
        ring.command("set", name="sequencer.mode", value="manual")
        assert ring.put("/api/tags/feed_port", json={"value": 2.5}).status_code == 422
        ring.command("set", name="feed_port", value=6)
        expect(page.locator(".mimic #bed-6 [data-state=on]")).to_have_count(1)
        expect(page.locator(".mimic [data-state=on]")).to_have_count(1)
        page.goto(f"{ring.url}/#/trends?tag=thermocouples")
        expect(page.locator(".legend [title='thermocouples[0]']")).to_contain_text("Port 1")
