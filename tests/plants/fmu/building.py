"""Build the FMU in tank.c, and a project around it."""

import re
import shutil
import subprocess
import tempfile
import zipfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import scanrig
from tests.programs import missing, need

HERE = Path(__file__).parent

# Name, reference, type, causality, variability, and further attributes.
VARIABLES = [
    ("flow", 0, "Real", "input", "continuous", 'start="0"'),
    ("level", 1, "Real", "output", "continuous", 'start="0" unit="m"'),
    ("gain", 2, "Real", "parameter", "tunable", 'start="2"'),
    ("lag", 3, "Real", "parameter", "fixed", 'start="10" min="0.001"'),
    ("running", 4, "Boolean", "input", "discrete", 'start="true"'),
    ("full", 5, "Boolean", "output", "discrete", ""),
    ("gear", 6, "Integer", "input", "discrete", 'start="1"'),
    ("steps", 7, "Integer", "output", "discrete", ""),
    ("solver.clock", 8, "Real", "local", "continuous", ""),
    ("reset", 9, "Real", "input", "continuous", 'start="0"'),
    ("offset", 10, "Real", "output", "continuous", ""),
    ("pump.label", 11, "String", "parameter", "fixed", ""),
    ("letters", 12, "Integer", "output", "discrete", ""),
    ("stop", 13, "Real", "parameter", "fixed", 'start="0"'),
    ("spill", 14, "Real", "parameter", "fixed", 'start="0"'),
]
ARRAYS = """
<Float64 name="given" valueReference="20" causality="input" start="1 2 3">
<Dimension start="3"/></Float64>
<Float64 name="doubled" valueReference="23" causality="output"><Dimension start="3"/></Float64>
"""


def fmpy():
    if not find_spec("fmpy"):
        missing("FMPy is not installed")
    import fmpy

    return fmpy


def description(version):
    lines = []
    for name, reference, kind, causality, variability, more in VARIABLES:
        common = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        common += f' variability="{variability}"'
        if version == 2:
            more = 'start=""' if kind == "String" else more
            lines.append(f"<ScalarVariable {common}><{kind} {more}/></ScalarVariable>")
        else:
            inner = '<Start value=""/>' if kind == "String" else ""
            kind = {"Real": "Float64", "Integer": "Int32"}.get(kind, kind)
            lines.append(f"<{kind} {common} {more}>{inner}</{kind}>")
    token, state = ("guid", "FMUstate") if version == 2 else ("instantiationToken", "FMUState")
    indicators = ' numberOfEventIndicators="1"' * (version == 2)
    derivatives = '<Derivatives><Unknown index="2"/></Derivatives>' * (version == 2)
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {token}="{{tank}}"{indicators}>
<CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"
 canGetAndSet{state}="true" canSerialize{state}="true"/>
<DefaultExperiment startTime="100"/>
<ModelVariables>{"".join(lines)}{ARRAYS if version == 3 else ""}</ModelVariables>
<ModelStructure>{derivatives}</ModelStructure>
</fmiModelDescription>"""


@cache
def binary(version):
    # FMPy looks up every function of the standard, so those that no test calls report an error.
    header = Path(fmpy().__file__).parent / "c-code" / f"fmi{version}Functions.h"
    names = set(re.findall(r"#define (fmi\d\w+) +fmi\dFullName", header.read_text("utf-8")))
    rest = "".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names)
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "tank")
        command = [need("gcc"), "-shared", "-fPIC", f"-DFMI={version}", "-o", built]
        command += [HERE / "tank.c", "-xc", "-", "-lm"]
        subprocess.run(command, input=rest, text=True, check=True)
        return built.read_bytes()


def binary_name(version):
    platform = fmpy().platform if version == 2 else fmpy().platform_tuple
    return f"binaries/{platform}/tank{fmpy().sharedLibraryExtension}"


def write_project(folder, version=3, edit=("", ""), files=None):
    """`edit` replaces text in the description. In `files`, None leaves a file out."""
    contents = {
        "modelDescription.xml": description(version).replace(*edit),
        binary_name(version): binary(version),
    }
    with zipfile.ZipFile(folder / "tank.fmu", "w") as archive:
        for name, content in (contents | (files or {})).items():
            if content is not None:
                archive.writestr(name, content)
    return Path(shutil.copy(HERE / "tank.toml", folder))


def simulation(project, settings=None):
    return scanrig.Simulation(scanrig.load(project, settings=settings))


@cache
def lasting_project():
    """One that stays until the process ends. The folder is returned to keep it alive."""
    folder = tempfile.TemporaryDirectory()
    return write_project(Path(folder.name)), folder
