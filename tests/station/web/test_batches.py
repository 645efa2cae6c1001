"""Batches in a demo: the form, the comparison on Trends, and what a backtrack does to a record."""

import pytest
from playwright.sync_api import expect

from tests.programs import wait_until
from tests.records.batches.kettles import FOR_A_DEMO, Kettle, tables
from tests.station.web.stations import Client, add_users, station


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    kettle = Kettle(tmp_path_factory.mktemp("hall"), ["R1", "R2", "R3"], FOR_A_DEMO)
    (kettle.path.parent / "other.toml").write_text('format = 1\nname = "x"\nsequence = "wash"')
    add_users(kettle.state)
    with (
        station("demo", kettle.path, "--state", kettle.state, "--speed", 3) as anyone,
        Client(anyone.url, "enid") as enid,
    ):
        yield kettle, enid


def instruct(client, do, **keys):
    client.post("/api/trainer", json={"do": do, **keys}).raise_for_status()


def test_an_operator_starts_a_batch_and_lays_another_units_under_it(hall, visit):
    kettle, enid = hall
    kettle.start("first", "--unit", "R1", "rate=5", "time=2s")
    enid.command("set", name="R2.setpoint", value=20.5)
    with Client(enid.url, "vera") as vera:
        asked = {"id": "v", "recipe": "strong.toml", "unit": "R2"}
        assert vera.post("/api/batches", json=asked).status_code == 403
    for wrong, why in [
        ({"id": "a/b"}, "cannot be a batch's id"),
        ({"recipe": "kettle.toml"}, 'no recipe "kettle.toml"'),
        ({"parameters": {"rate": 51}}, "rate: 51 is outside the range 1 to 50"),
    ]:
        assert why in enid.post("/api/batches", json=asked | wrong).json()["detail"]

    page = visit(f"{enid.url}/#/batches?unit=R2", "otto", size=(1280, 800))
    form, start = page.get_by_label("Start a batch"), page.get_by_role("button", name="Start batch")
    page.get_by_label("Recipe", exact=True).select_option("other.toml")
    expect(form).to_contain_text("is the recipe for another project?")
    page.get_by_label("Recipe", exact=True).select_option(label="Bière <b>forte</b> (strong.toml)")
    page.get_by_label("Batch id").fill("second")
    page.get_by_label("Rate (L/s)").fill("51")
    expect(form).to_contain_text("This is outside its range.")
    page.get_by_label("Rate (L/s)").fill("12,5")
    expect(form).to_contain_text("Changed. The recipe has 20 L/s.")
    expect(form.get_by_role("row", name="R2.setpoint 20.5 20")).to_be_visible()
    expect(start).to_be_disabled()
    page.get_by_label("Start with these as they are").check()
    start.click()
    expect(page.get_by_role("row", name="second")).to_contain_text("Weigh")
    assert enid.value("R2.total") == pytest.approx(12.5)
    assert kettle.record("second").last("recipe")["user"] == "otto"
    # The list can show the batch before the answer comes, which empties the form.
    expect(page.get_by_label("Batch id")).to_have_value("")
    page.get_by_label("Recipe", exact=True).select_option("strong.toml")
    expect(page.get_by_label("Rate (L/s)")).to_have_value("20")

    enid.command("act", name="R1.brew.confirm", args={"value": 1})
    kettle.wait_for("first", state="complete")
    page.goto(f"{enid.url}/#/trends?tag=R2.total&span=600")
    page.get_by_label("Aligned on").select_option("weigh")
    with page.expect_response("**/api/batches/first/trend?tag=R1.total*") as read:
        page.get_by_role("checkbox", name="first").check()
    assert max(read.value.json()["tags"]["R1.total"]["max"]) == pytest.approx(10)
    curve = page.evaluate("""async () => {
        const { Comparison } = await import("/static/parts/earlier.js");
        const view = { pens: ["R2.total"], span: 600, earlier: ["first"], align: "weigh" };
        const it = new Comparison(view);
        await it.read();
        return it.curvesOf("R2.total")[0].points;
    }""")
    weighing = enid.read("batches/second")["steps"][1]["start"]
    assert curve[0][0] == pytest.approx(weighing - 2, abs=0.01)

    page.goto(f"{enid.url}/api/batches/first/report")
    expect(page.get_by_role("cell", name="Bière <b>forte</b>")).to_be_visible()
    assert page.locator("body b, body i, script").count() == 0
    assert (
        page.evaluate("getComputedStyle(document.querySelector('table')).borderCollapse")
        == "collapse"
    )
    assert enid.get("/api/batches/first/values.csv").text.startswith("\ufefftime,age,step,R1.flow,")


def test_a_backtrack_reopens_a_batch_or_undoes_it_and_a_new_run_interrupts_it(hall):
    kettle, enid = hall

    def steps(count):
        for _ in range(count):
            instruct(enid, "step")
        return enid.read("status")["trainer"]["public"]["time"]

    before = steps(2)
    steps(1)
    kettle.start("C", "--unit", "R3", "time=0.5s")
    filling = steps(3)
    steps(1)
    enid.command("set", name="R3.temp", value=30)
    enid.command("note", unit="R3", text="too hot")
    steps(5)
    enid.command("act", name="R3.brew.confirm", args={"value": 1})
    steps(1)
    kettle.wait_for("C", state="complete")
    # Changes are copied from the audit trail, and may reach the record after its end.
    wait_until(lambda: len(tables(kettle.report("C"))["Changes"]) >= 4)
    found = tables(kettle.report("C"))
    assert [len(found[it]) for it in ("Steps", "Trips", "Notes", "Changes")] == [2, 1, 1, 4]

    instruct(enid, "backtrack", to=filling)
    kettle.wait_for("C", state="running", step="fill", ended=None)
    enid.command("stop", unit="R3")
    steps(2)
    enid.command("start", unit="R3")
    enid.command("act", name="R3.brew.stop")
    kettle.wait_for("C", state="stopped")
    found = tables(kettle.report("C"))
    assert [len(found[it]) for it in ("Steps", "Alarms", "Notes", "Outages")] == [1, 0, 0, 1]
    assert ",30," not in kettle.export("C", "R3.temp")
    assert kettle.record("C").values.span()[1] == pytest.approx(
        enid.read("status")["time"], abs=1e-3
    )

    instruct(enid, "backtrack", to=before)
    wait_until(lambda: "C" not in kettle.batches())
    kettle.start("C", "--unit", "R3")
    steps(2)
    instruct(enid, "start")
    steps(1)
    kettle.wait_for("C", state="interrupted")
