import hashlib
import pickle
import shutil
import sys

import pytest

import scanrig
from scanrig.project.catalog import FolderCatalog, NotShipped
from scanrig.project.loading import Project, read_layers
from tests.racks import Rack

PROJECT = """
format = 1
name = "own"
tasks.control.period = "1s"
tags = { x = { initial = 1.0 }, y = {} }
blocks.own = { type = "own:Own", inputs = { x = "x" }, outputs = { out = "y" } }
"""
BLOCK = '''
from scanrig import Block, Parameters, input_port, output_port
{top}

class OwnParameters(Parameters):
    offset: float = 0.0
    """Added at the end."""

class Own(Block):
    params: OwnParameters
    x: float = input_port("In")
    out: float = output_port("Out")

    def step(self, now, dt):
        {inside}
        self.out = {gain} * self.x
'''


def write(folder, top="", inside="pass", gain="2", **files):
    files = {"own": BLOCK.format(top=top, inside=inside, gain=gain), **files}
    for name, text in files.items():
        (folder / f"{name}.py").parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.py").write_text(text)
    (folder / "own.toml").write_text(PROJECT)
    return folder / "own.toml"


def gain_of(project):
    return Rack(project.new_program()).scan()["y"]


@pytest.mark.parametrize(
    "written",
    [
        {"top": "import gains", "gain": "gains.K", "gains": "K = 7"},
        {"top": "from a import K", "gain": "K", "a": "import b\nK = b.K", "b": "import a\nK = 7"},
        {"inside": "from gains import K", "gain": "K", "gains": "K = 7"},
        {
            "top": "import lib.gains",
            "gain": "lib.gains.K",
            "lib/__init__": "",
            "lib/gains": "from . import three\nfrom lib.deep.four import K\nK += three.K",
            "lib/three": "K = 3",
            "lib/deep/__init__": "",
            "lib/deep/four": "K = 4",
        },
        {"top": "import statistics", "gain": "statistics.mean([7])", "statistics": "1 / 0"},
    ],
    ids=["module", "circle", "inside a function", "package", "an installed one comes first"],
)
def test_a_project_keeps_its_block_file_and_the_siblings_that_it_imports(
    tmp_path, written, monkeypatch
):
    handed_over = pickle.dumps(scanrig.load(write(tmp_path / "a", **written)))
    shutil.rmtree(tmp_path / "a")
    write(tmp_path / "a", top="this is a draft", gains="K = 1")
    for name in [name for name in sys.modules if name.startswith("scanrig_user_")]:
        monkeypatch.delitem(sys.modules, name)
    project = pickle.loads(handed_over)
    assert not any(name.startswith("scanrig_user_") for name in sys.modules)
    assert gain_of(project) == 7
    fields = project.blocks()["own"].params_model.model_fields
    assert fields["offset"].description == "Added at the end."


def test_an_edited_sibling_is_loaded_anew_and_two_folders_do_not_clash(tmp_path):
    projects = [
        scanrig.load(write(tmp_path / folder, "import gains", gain="gains.K", gains=f"K = {gain}"))
        for folder, gain in (("a", 2), ("b", 3), ("a", 4))
    ]
    assert [gain_of(project) for project in projects] == [2, 3, 4]
    assert len({project.layout.blocks["own"].code for project in projects}) == 3
    assert projects[0].catalog.code.hashes()["gains.py"] == hashlib.sha256(b"K = 2").hexdigest()


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        ("import sys\nsys.exit(1)", "gains.py, line 2: it calls sys.exit on import"),
        ("\n\nK = = 2", "gains.py, line 3: SyntaxError"),
        ("import nowhere", "gains.py, line 1: ModuleNotFoundError: No module named 'nowhere'"),
    ],
)
def test_a_sibling_that_cannot_be_imported_is_named_with_its_line(tmp_path, gains, message):
    with pytest.raises(scanrig.InputError, match=f"own.toml: blocks.own.type: {message}"):
        scanrig.load(write(tmp_path, "import gains", gains=gains))


def test_held_to_the_shipped_types_a_project_runs_no_other_code(tmp_path):
    ran = tmp_path / "ran"
    with pytest.raises(NotShipped):
        Project(*read_layers(write(tmp_path, f"open({str(ran)!r}, 'w')")), shipped_only=True)
    with pytest.raises(NotShipped):
        FolderCatalog(tmp_path, shipped_only=True).block("tests.realtime.supervisor.moody:Moody")
    assert not ran.exists()
    assert Project(*read_layers("bioreactor"), shipped_only=True).layout.blocks


def test_a_pickled_project_is_described_without_its_code_and_is_not_much_bigger(tmp_path):
    modes = "import enum\nclass Mode(enum.StrEnum):\n    SLOW = 'slow'"
    path = write(tmp_path, modes)
    code = path.with_suffix(".py")
    code.write_text(
        code.read_text().replace("    params: Own", "    modes = (Mode.SLOW,)\n    params: Own")
    )
    tags = {f"t{number}": {"initial": float(number)} for number in range(2000)}
    project = scanrig.load(path, [{"tags": tags}])
    assert len(pickle.dumps(project)) < 3 * len(pickle.dumps(project.document))
    layout = pickle.loads(pickle.dumps(project)).layout
    assert b"scanrig_user_" not in pickle.dumps(layout.blocks["own"]._replace(code=""))
    assert layout.blocks["own"].first_settings == {"mode": "slow", "offset": 0.0}
    assert layout.first_values[layout.slot("t7")] == 7
