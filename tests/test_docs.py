import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import jsonschema
import pytest
import typer.main

import scanrig
from docs.reference.generate import pages
from scanrig.cli.app import build
from scanrig.project.examples import examples
from tests.processes import running
from tests.programs import free_port, need
from tests.station.web.stations import PASSWORD, Client

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", TOP / "deploy/README.md", *sorted(TOP.glob("docs/**/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(TOP)))


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [(language, text) for language, text in found if language in languages]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@cache
def commands():
    return typer.main.get_command(build(""))


@each_page
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    links = [link for link in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in link]
    broken = []
    for link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


@each_page
def test_every_command_shown_has_the_options_that_it_is_shown_with(page):
    unknown = []
    for _, text in blocks(page, "sh", "console"):
        for line in re.findall(r"^(?:\$ )?scanrig (.*)", text.replace("\\\n", " "), re.M):
            words, command = shlex.split(re.split(r" [|>]", line)[0], comments=True), commands()
            while words and words[0] in getattr(command, "commands", {}):
                command = command.commands[words.pop(0)]
            offered = {"--help", *(flag for it in command.params for flag in it.opts)}
            unknown += [word for word in words if word.startswith("--") and word not in offered]
            unknown += words[:1] if hasattr(command, "commands") and words[0] not in offered else []
    assert not unknown


@each_page
def test_every_piece_of_toml_parses(page):
    assert all(tomllib.loads(text) for _, text in blocks(page, "toml"))


def test_every_page_is_listed_in_the_readme_or_in_that_of_its_folder():
    def lists(readme, page):
        return readme in PAGES and f"({page.relative_to(readme.parent)})" in readme.read_text(
            "utf-8"
        )

    assert not [
        page
        for page in PAGES[1:]
        if not lists(PAGES[0], page) and not lists(page.with_name("README.md"), page)
    ]


def test_the_reference_is_what_make_reference_writes():
    for name, text in pages().items():
        current = (TOP / "docs/reference" / name).read_text("utf-8") == text
        assert current, f"{name} is out of date; run `make reference`"


def test_the_json_schema_takes_every_example_and_refuses_a_misspelt_parameter():
    schema = jsonschema.Draft202012Validator(
        json.loads((TOP / "docs/reference/project.schema.json").read_text("utf-8"))
    )
    for path in examples().values():
        schema.validate(tomllib.loads(path.read_text("utf-8")))
    misspelt = examples()["bioreactor"].read_text("utf-8").replace("kp = 3.5", "pk = 3.5")
    assert not schema.is_valid(tomllib.loads(misspelt))
    assert not schema.is_valid({"format": 1, "name": "no_tasks_and_no_units"})


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorials/prove-a-controller.md",
        "docs/tutorials/accept-a-plc.md",
        "docs/tutorials/run-unattended.md",
        "docs/tutorials/run-a-fed-batch.md",
    ],
)
def test_the_commands_of_a_tutorial_run_in_an_empty_folder(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    port, statuses = str(free_port()), []
    station_port, password = str(free_port()), f"{PASSWORD}\n".encode()
    with ExitStack() as jobs:
        for language, text in blocks(TOP / page, "sh", "toml"):
            if language == "toml":
                with (tmp_path / text.split()[1]).open("a", encoding="utf-8") as file:
                    file.write(text.replace("8080", station_port))
                continue
            for line in text.splitlines():
                if line.endswith("&"):
                    words = shlex.split(line)[1:-1]
                    spare = ["--opcua-port", "0"] if words[0] == "serve" else []
                    job = jobs.enter_context(running(*words, *spare, cwd=tmp_path))
                    job.wait_for("Serving" if spare else "control started")
                elif line.startswith(("scanrig ", "sed ", "printf ")):
                    shell = [need("bash"), "-c", line.replace("8080", station_port)]
                    done = subprocess.run(
                        shell, cwd=tmp_path, env=environment, capture_output=True, input=password
                    )
                    statuses.append((line, done.returncode and done.stdout + done.stderr))
                if line.startswith("scanrig init"):
                    project = tmp_path / f"{line.split()[2]}.toml"
                    project.write_text(project.read_text("utf-8").replace("5020", port), "utf-8")
        assert statuses
        assert not [status for status in statuses if status[1]]
        if "unattended" in page:
            job.wait_for(url := f"http://127.0.0.1:{station_port}")
            with Client(url, "shift") as shift, Client(url) as stranger:
                assert shift.value("setpoint") == 36.5
                assert stranger.get("/api/status").status_code == 401


def test_the_python_api_lists_every_export_and_nothing_else():
    page = (TOP / "docs/python-api.md").read_text("utf-8")
    section = page.split("## What `scanrig` exports")[1].split("\n## ")[0]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| ([^|]*)", section, re.M)))
    assert sorted(listed) == sorted(scanrig.__all__)
    assert all(hasattr(scanrig, name) for name in listed)
