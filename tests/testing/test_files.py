import pickle
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig.testing.files import find, read
from scanrig.testing.trial import Trial
from tests.testing.trials import verdicts, write

TRUE = 'expect.it.always = "true"'


@pytest.mark.parametrize("sample", ["test-file-1.toml", "test-file-bench-1.toml"])
def test_a_test_file_of_format_1_still_passes(sample):
    found = verdicts(Path(__file__).parents[1] / "formats" / sample)
    assert [verdict.status for verdict in found.values()] == ["passed"] * 5


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (f"format = 2\nnovelty = 1\n{TRUE}", "reads format 1, not 2; upgrade scanrig$"),
        ("", "expect"),
        ("[expect.it]", "expects nothing"),
        ('expect.it.allways = "true"', 'did you mean "always"'),
        ('expect.it.always = "hieght > 1"', r'expect\.it\.always: .*did you mean "height"'),
        ('expect.it = { always = "true", never = "true" }', "make it two"),
        ('expect.it = { always = "true", when = "true" }', 'write "while"'),
        ('expect.it = { always = "true", within = 3 }', "goes with eventually or then"),
        ('expect.it = { eventually = "true", share = 0.9 }', "goes with always or never"),
        ('expect.it = { always = "true", share = 95 }', r"expect\.it\.share"),
        ('expect.it = { when = "true", then = "true" }', 'add "when" and "within"'),
        ('expect.it = { always = "true", from = 5, until = 2 }', "swap them"),
        ("expect.it.at_most = {}", "is empty"),
        ("expect.it.at_most.switches = 1", 'has no "valves"'),
        ('expect.it = { at_most.rms = 1, loop = "mian" }', 'did you mean "main"'),
        (f"scenario.duraton = 3\n{TRUE}", 'did you mean "duration"'),
        (f"set.plant.params.slop = 3\n{TRUE}", 'did you mean "slope"'),
        (f'with = ["absent.toml"]\n{TRUE}', "absent.toml"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_the_fix(tmp_path, body, message):
    with pytest.raises(InputError, match=message) as refusal:
        Trial(read(write(tmp_path, body)))
    assert "test-it.toml" in str(refusal.value)


def test_a_project_in_place_of_a_test_file_is_recognised(tmp_path):
    write(tmp_path, TRUE)
    with pytest.raises(InputError, match="this is a project"):
        read(tmp_path / "ramp.toml")


def test_each_layer_goes_on_top_of_the_one_before(tmp_path):
    (tmp_path / "own.toml").write_text("[scenario]\nduration = 1\nseed = 1\ndelay_scans = 1")
    (tmp_path / "given.toml").write_text("plant.params = { slope = 4, raises_at = 4 }")
    body = 'with = ["own.toml"]\nscenario = { duration = 2, seed = 2 }\n'
    body += f"set = {{ scenario.seed = 3, plant.params.slope = 3 }}\n{TRUE}"
    source = read(write(tmp_path, body), [tmp_path / "given.toml"], ["plant.params.raises_at=5"])
    spec = pickle.loads(pickle.dumps(source)).project().spec
    assert (spec.scenario.delay_scans, spec.scenario.duration, spec.scenario.seed) == (1, 2, 3)
    assert spec.plant.params == {"slope": 4, "raises_at": 5}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    path = write(tmp_path, f'description = "Held at 37 ± 0.2 °C"\n{TRUE}\n')
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read(path).spec.description == "Held at 37 ± 0.2 °C"


def test_a_folder_stands_for_its_test_files_but_not_those_of_an_environment(tmp_path):
    for folder in ("deep", "venv", ".hidden"):
        (tmp_path / folder).mkdir()
        write(tmp_path / folder, TRUE)
    (tmp_path / "venv" / "pyvenv.cfg").touch()
    wanted = tmp_path / "deep" / "test-it.toml"
    assert find([str(tmp_path), str(wanted)]) == [wanted]
    wanted.unlink()
    with pytest.raises(InputError, match="holds no file named"):
        find([str(tmp_path)])


def test_an_examples_tests_are_found_by_name():
    assert find(["bioreactor/test-load"])[0] in find(["bioreactor"])
    with pytest.raises(InputError, match='did you mean "test-load"'):
        find(["bioreactor/test-lod"])


def test_a_copy_of_an_example_goes_before_the_example(tmp_path, monkeypatch):
    (tmp_path / "bioreactor").mkdir()
    copy = write(tmp_path / "bioreactor", TRUE, "test-load.toml")
    monkeypatch.chdir(tmp_path)
    for name in ("bioreactor", "bioreactor/test-load"):
        assert [path.resolve() for path in find([name])] == [copy.resolve()]
