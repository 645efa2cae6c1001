"""A small project that runs batches, and ways to look at their records."""

import json
import re
from html import unescape
from pathlib import Path

from scanrig.records.batches.record import BatchRecord
from tests.processes import scanrig_here
from tests.programs import wait_until

RECIPE = 'format = 1\nname = "Bière <b>forte</b>"\nsequence = "brew"\nparameters = { rate = 20 }\n'
FOR_A_DEMO = """
[devices.skid]
url = "modbus://127.0.0.1:5020"
[tags.heater]
output = "skid"
register = "40001"
type = "float32"
safe = 0
[interlocks.too_hot]
when = "temp > 28"
force = { heater = 0 }
[plant]
type = "transfer_function"
inputs = { input = "heater" }
outputs = {}
params = { gain = 1.0, lags = ["100s"] }
"""


class Kettle:
    """The project in a folder, with the recipe `strong.toml`. With `units`, a hall of them."""

    def __init__(self, folder, units=(), more=""):
        self.path, text = (
            folder / "kettle.toml",
            Path(__file__).with_name("kettle.toml").read_text(),
        )
        self.path.write_text(text + more)
        self.state, self.recipe = folder / "state", folder / "strong.toml"
        self.recipe.write_text(RECIPE, "utf-8")
        if units:
            lines = [f'units.{name}.template = "kettle.toml"' for name in units]
            lines += [f"units.{it}.set.devices.skid.unit_id = {it[1]}" for it in units if more]
            self.path = folder / "hall.toml"
            self.path.write_text("\n".join(["format = 1", 'name = "hall"', *lines]), "utf-8")

    def command(self, words, *arguments, status=0):
        given = [*words.split(), self.path, *arguments, "--state", self.state]
        done = scanrig_here(*given, status=status)
        return done.stderr if status else done.stdout

    def start(self, batch, *more, status=0):
        given = ["--id", batch, "--recipe", self.recipe, *more]
        return self.command("batch start", *given, status=status)

    def export(self, batch, *more):
        self.command("export", *more, "--batch", batch, "--csv", file := self.state / "rows.csv")
        return file.read_text("utf-8-sig")

    def batches(self):
        return {it["id"]: it for it in json.loads(self.command("batch list", "--json"))}

    def wait_for(self, batch, **wanted):
        wait_until(lambda: wanted.items() <= self.batches().get(batch, {}).items())

    def record(self, batch):
        return BatchRecord.read(self.state, batch)

    def report(self, batch):
        self.command("batch report", "--id", batch, "--html", page := self.state.parent / "r.html")
        return page.read_text("utf-8")


def tables(page):
    """The rows of each section of a report, as text, without the headings."""

    def cells(row):
        found = re.findall(r"<td[^>]*>(.*?)</td>", row, re.S)
        return [unescape(re.sub(r"<[^>]*>", "", it.replace("<br>", " "))).strip() for it in found]

    sections = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", page, re.S)
    return {title: list(filter(None, map(cells, body.split("<tr>")))) for title, body in sections}
