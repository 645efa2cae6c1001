"""Register lists as vendors write them: each is read rightly, or refused with what settles it."""

# A case reads best on one line.
# ruff: noqa: E501

import re
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from scanrig.cli.app import build
from scanrig.core.errors import InputError

CASES = Path(__file__).parents[3] / "shared" / "cases" / "register-lists"


def run(path, options=""):
    words = ["tags", "import", str(path), *shlex.split(options)]
    return CliRunner().invoke(build("tags"), words, catch_exceptions=False)


def refusal(path, options=""):
    with pytest.raises(InputError) as refused:
        run(path, options)
    return str(refused.value)


def brief(done):
    """Each tag's register, type, and whichever of order, scale, unit and range it has."""
    tags = tomllib.loads(done.stdout)["tags"].values()
    shown = ("register", "type", "order", "scale", "unit", "range")
    return "; ".join(" ".join(str(tag[key]) for key in shown if key in tag) for tag in tags)


@pytest.fixture
def listed(tmp_path):
    def write(text):
        (tmp_path / "list.csv").write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / "list.csv"

    return write


@pytest.mark.parametrize(
    ("text", "options", "tags", "note"),
    [
        ("tag,reg,type,factor,range|a,40001,s16,100,0..327.67", "", "40001 int16 0.01 [0, 327.67]", "divides"),
        ("tag,reg,type,factor,max|a,40001,u16,10,655350", "", "40001 uint16 10", "multiplies"),
        ("tag,reg,type,factor|a,40001,u16,10|b,40002,u16,0.5", "", "40001 uint16 10; 40002 uint16 0.5", ""),
        ("tag,reg,type,resolution|a,40001,u16,10", "", "40001 uint16 10", ""),
        ("tag,reg,type,division factor|a,40001,u16,100", "", "40001 uint16 0.01", ""),
        ("tag,reg,type,unit|a,40001,u16,10 Wh|b,40002,u16,1/min", "", "40001 uint16 10 Wh; 40002 uint16 1/min", ""),
        ("tag,reg,type,unit,scale|a,40001,u16,0.1V,0.1", "", "40001 uint16 0.1 V", ""),
        ("tag,reg,type,scale,range|a,40001,u16,0.1,0-65535", "", "40001 uint16 0.1", "in counts"),
        ("tag,reg,type,scale,range|a,40001,u16,0.01,0-900", "", "40001 uint16 0.01 [0, 900]", "cannot reach"),
        ("tag,reg,type,range|a,40001,u16,0-14.5", "", "40001 uint16 [0, 14.5]", "finer than the scale"),
        ("tag,reg,type|a,40001,u16|b,10001,bit", "--default scale=0.1", "40001 uint16 0.1; 10001 bool", ""),
        ("tag,reg,type,scale|a,40001,u16,1|b,10001,,0.5", "", "40001 uint16", "a bool has no scale"),
        ("tag,reg,type,min,max|a,40001,u16,0,0", "", "40001 uint16", ""),
        ("tag,reg,type,writable|a,40001,u16,yes", "", "40001 uint16", "became inputs"),
        ("tag,reg,type|a,40001,float CDAB|b,40003,u32be", "--order DCBA", "40001 float32 CDAB; 40003 uint32", ""),
        ("Größe,reg,Art|Druck,40001,s16", "", "40001 int16", '"Art" was read as the type'),
        ("tag,reg,type|a,40001,u16|b,40002,u32le", "", "40001 uint16", "--translate u32le=TYPE"),
        ("tag,reg,type|a,40001,u32le", "--translate 'u32le=uint32 DCBA'", "40001 uint32 DCBA", ""),
        ("tag,reg|a,40001|b,40002|c,40003|d,40004", "--default type=s16 --default scale=10 --rows 3- --skip 4", "40002 int16 10; 40004 int16 10", ""),
        ("Nom,Registre|a,40001", "--column name=Nom --column register=Registre --default type=u16", "40001 uint16", ""),
        ("a,40001,u16", "--header 0 --column register=2", "40001 uint16", "read as the name"),
    ],
)  # fmt: skip
def test_a_list_is_read_rightly(listed, text, options, tags, note):
    done = run(listed(text), options)
    assert brief(done) == tags
    assert note in done.stderr


@pytest.mark.parametrize(
    ("text", "option", "tags"),
    [
        ("tag,reg,type,factor|a,40001,u16,10", "--factor divides", "40001 uint16 0.1"),
        ("tag,reg,type,factor|a,40001,u16,10", "--factor multiplies", "40001 uint16 10"),
        ("tag,reg,type,gain|a,40001,u16,100", "--column divisor=gain", "40001 uint16 0.01"),
        ("tag,reg,type,gain|a,40001,u16,100", "--column multiplier=gain", "40001 uint16 100"),
        ("tag,reg,type,preset|a,40001,u16,100", "--ignore preset", "40001 uint16"),
        ("tag,reg,type,decimals|a,40001,u16,2", "--column decimals=decimals", "40001 uint16 0.01"),
        ("tag,reg,type,range|a,40001,u16,0 to 6553.5", "--ignore range", "40001 uint16"),
        ("tag,reg,type,unit,scale|a,40001,u16,0.1V,0.01", "--translate 0.1V=V", "40001 uint16 0.01 V"),
        ("tag,reg,no.|a,>H,40001", "--column register=no.", "40001 uint16"),
        ("tag,reg,type|a,40001,u32|b,40002,u16", "--skip 3", "40001 uint32"),
        ("tag,reg,type,safe|a,40001,u16,|b,40002,u16,|c,40003,odd,0", "--skip 4", "40001 uint16; 40002 uint16"),
    ],
)  # fmt: skip
def test_a_doubt_is_refused_with_the_option_that_settles_it(listed, text, option, tags):
    assert option in refusal(listed(text))
    assert brief(run(listed(text), option)) == tags


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("tag,reg,type,factor,range|a,40001,u16,10,0-6553.5", "--factor multiplies", "--factor divides"),
        ("tag,reg,type,unit|a,40001,u16,°C x10", "", "may multiply or divide"),
        ("tag,reg,type|a,40001,float16", "", 'no type "float16"; to say what it is'),
        ("tag,reg,type|a,40001,u16", "--factor divides", "--column scale=TITLE"),
        ("tag,reg,type|a,40001,u16", "--column regster=reg", 'did you mean "register"'),
        ("tag,reg,type|a,40001,u16", "--default type", "is no pair"),
        ("tag,reg,type|a,40001,u16", "--rows 9-2", "names no lines"),
        ("Nom,Registre|a,40001", "", "--column register=TITLE"),
    ],
)  # fmt: skip
def test_what_cannot_be_read_is_refused(listed, text, options, message):
    assert message in refusal(listed(text), options)


def test_the_printed_tags_say_which_rows_they_lack(listed):
    done = run(listed("tag,reg,type|a,40001,u16|b,40002,BCD"))
    assert done.stdout.splitlines()[-1].startswith('# left out: line 3: no type "BCD"')


@pytest.mark.skipif(not CASES.is_dir(), reason="the collected lists are absent")
@pytest.mark.parametrize(
    ("name", "options", "tags", "note"),
    [
        ("factor-divides", "--first 0 --table holding", "holding:120 uint16 0.1 [0, 6553.5]", ""),
        ("division-factor", "--first 0", "input:12 int16 0.1 °C", ""),
        ("scale-in-unit", "--table holding", "holding:16 uint32 0.001 A", ""),
        ("plain-five-digits", "", "33000 uint16; 33049 uint16", "33000 was read as a reference"),
        ("factor-na", "", "40001 int16", 'the factor is "n/a"'),
        ("writable-yes", "", "40001 int16; 40002 uint16", "1 read/write rows became inputs"),
        ("zero-range", "", "40004 int16", ""),
        ("title-header", "--first 0", "input:12 int16 0.1 °C", ""),
        ("table-word", "--first 0", "input:12 int16", ""),
        ("designation", "--first 1 --table input", "input:100 int16", ""),
        ("two-address-columns", "--first 0 --table holding --column 'register=Point Address'", "holding:1001 float32", ""),
        ("type-suffix", "", "40001 int16; 40003 float32; 40005 uint32 CDAB", ""),
        ("one-odd-row", "", "40001 uint16; 40002 uint8; 40003 uint32", "left out: line 5"),
        ("no-type", "--default type=int16", "40001 int16", ""),
    ],
)  # fmt: skip
def test_the_collected_lists(name, options, tags, note):
    done = run(CASES / f"{name}.csv", options)
    assert brief(done) == tags and note in done.stderr
    if settling := re.search(r"--column .*|--default type=", options):
        assert settling[0] in refusal(CASES / f"{name}.csv", options[: settling.start()])
