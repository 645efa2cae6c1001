import os

from tests.processes import scanrig


def test_help_imports_no_heavy_library():
    done = scanrig("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    packages = {module.partition(".")[0] for module in modules}
    assert "typer" in packages and "doctor" in done.stdout
    assert not packages & {"scipy", "asyncua", "matplotlib", "fastapi", "pymodbus"}
