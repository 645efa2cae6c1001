import os

import pytest

from tests.processes import scanrig


def run_and_list_imports(*arguments, status=0):
    done = scanrig(*arguments, status=status, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    return done, {module.partition(".")[0] for module in modules}


def test_help_imports_no_heavy_library():
    done, packages = run_and_list_imports("--help")
    assert "typer" in packages and "doctor" in done.stdout
    assert not packages & {"scipy", "asyncua", "matplotlib", "fastapi", "pymodbus"}


@pytest.mark.parametrize("words", [("set", "setpoint", "30"), ("get", "setpoint")])
def test_a_command_that_only_asks_an_instance_imports_nothing_of_a_server(words, tmp_path):
    command, *rest = words
    done, packages = run_and_list_imports(
        command, "bioreactor", *rest, "--state", tmp_path, status=1
    )
    assert "typer" in packages and "nothing is running" in done.stderr
    assert not packages & {"asyncio", "structlog", "numpy"}
