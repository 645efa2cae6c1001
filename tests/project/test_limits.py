"""A file past a stated limit is refused before it can use up the memory."""

import resource

import pytest

from scanrig import InputError, load
from scanrig.project.documents import parse_value, read_toml
from tests.processes import scanrig

HEAD = 'format = 1\nname = "big"\ntasks.control.period = "1s"\n'
KEY = ".".join(["a"] * 30_000)
EXCESS = {
    "key": (lambda: f"{KEY} = 1", "nested deeper"),
    "header": (lambda: f"[{KEY}]", "nested deeper"),
    "inline key": (lambda: f"x = {{ {KEY} = 1 }}", "nested deeper"),
    "quoted key": (lambda: " . ".join(['"a#"', "'é'"] * 15_000) + " = 1", "nested deeper"),
    "key after text": (lambda: f'x = """a\\"""b""""\ny = \'"\'\n{KEY} = 1', "nested deeper"),
    "dotted keys": (lambda: "".join(f"k{n}{'.a' * 19} = 1\n" for n in range(20_000)), "tables"),
    "headers": (lambda: "".join(f"[k{n}{'.a' * 18}]\n" for n in range(20_000)), "tables"),
    "tables": (lambda: "x = [" + "{}," * 300_000 + "]", "tables"),
    "numbers": (lambda: "x = [" + "1," * 2_000_000 + "]", "values"),
}


@pytest.mark.parametrize("kind", EXCESS)
def test_too_much_toml_is_refused_with_the_limit(tmp_path, kind):
    make, message = EXCESS[kind]
    (tmp_path / "big.toml").write_text(make(), "utf-8")
    with pytest.raises(InputError, match=rf"big\.toml: .*(limit.*{message}|{message}.*limit)"):
        read_toml(tmp_path / "big.toml")


def test_a_value_on_the_command_line_has_the_same_limits():
    with pytest.raises(InputError, match="nested deeper"):
        parse_value(f"{{ {KEY} = 1 }}")


def test_dots_in_text_comments_and_numbers_are_no_keys(tmp_path):
    numbers = ", ".join(["1.5"] * 50)
    text = f"a = \"{KEY}\" # {KEY}\nb = '''\n{KEY} = 1'''\nc = [\n[{numbers}]]\n{KEY[-39:-2]}.d=1"
    (tmp_path / "dots.toml").write_text(text.replace("\na.", "\ne."))
    assert read_toml(tmp_path / "dots.toml")["a"] == KEY


def test_the_search_for_wrong_names_ends_after_a_few_dozen(tmp_path):
    block = 'blocks.b{0} = {{ type = "filter", inputs.x = "no{0}", outputs.out = "t{0}" }}\n'
    text = "".join(f"tags.t{n} = {{}}\n" + block.format(n) for n in range(300))
    (tmp_path / "big.toml").write_text(HEAD + text)
    with pytest.raises(InputError, match="and at least 20 more"):
        load(tmp_path / "big.toml")


def test_check_refuses_a_project_of_huge_tags_within_a_small_memory(tmp_path):
    tags = "".join(f"t{n} = {{ length = 10000 }}\n" for n in range(25_000))
    (tmp_path / "big.toml").write_text(f"{HEAD}[tags]\n{tags}")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    done = scanrig("check", tmp_path / "big.toml", status=2, preexec_fn=cap)
    assert "tags: together they hold 250,000,000 numbers, and the limit is 2,000,000" in done.stderr
