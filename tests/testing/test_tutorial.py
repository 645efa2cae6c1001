"""The listings and commands of the manual's pages, run as they stand."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.processes import scanrig

DOCS = Path(__file__).parents[2] / "docs"


def listings(page, language):
    text = (DOCS / page).read_text("utf-8")
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_custom_block_and_plant_of_the_tutorial_pass_their_tests(tmp_path):
    for listing in listings("custom-block.md", "python|toml"):
        if name := re.match(r"# (\S+)\n", listing):
            (tmp_path / name[1]).write_text(listing, "utf-8")
    assert len(list(tmp_path.iterdir())) == 5
    printed = ""
    for line in "".join(listings("custom-block.md", "console")).splitlines():
        _, program, *arguments = shlex.split(line)
        if program == "scanrig":
            printed += scanrig(*arguments, cwd=tmp_path).stdout
        else:
            printed += python("-m", program, *arguments, cwd=tmp_path)
    for result in ("2 passed, in virtual time via modbus", "3 of 3 runs passed", "3 passed in"):
        assert result in printed


def test_the_listings_of_the_python_api_run(tmp_path):
    script, with_fixture = listings("python-api.md", "python")
    assert python("-c", script, cwd=tmp_path).strip()
    (tmp_path / "test_reactor.py").write_text(with_fixture, "utf-8")
    assert "2 passed" in python("-m", "pytest", "--scanrig-via", "modbus", cwd=tmp_path)
