import tomllib
from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.files.sheets.writing import write_sheet
from scanrig.project.tag_lists.exporting import tag_lines, tag_rows
from scanrig.project.tag_lists.importing import import_tags
from scanrig.project.tag_lists.registers import Numbering
from tests.drivers.bench import actuator, sensor, specs

VENDOR_LIST = """\
Acme skid, Modbus map rev. 3;;;;;;;;
Address;Parameter;Data type;Access;Factor;Unit;Min;Max;Safe;Since
Measurements;;;;;;;;
30001;Füllstand;INT;R;0,1;%;0;100;;1.0
30002-30003;Core temp.;REAL;R;1;°C;;;;1.0
30004;Reserved;WORD;R;;;;;;
30005;Model;STRING(8);R;;;;;;
40001;Baud rate;WORD;R/W;;-;;;;
40002;heater;Float;R/W;;%;0;100;0;
40004,3;alarm_bit;BIT;R;;;;;;
1;pump;BOOL;W;;;;;0;
"""


def imported(tmp_path, text, first=None, table=None, order=None, encoding="utf-8"):
    path = tmp_path / "list.csv"
    path.write_text(text, encoding=encoding)
    return import_tags(path, "skid", Numbering(first, table), order)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_vendors_list_becomes_tags(tmp_path, encoding):
    result = imported(tmp_path, VENDOR_LIST, order="CDAB", encoding=encoding)
    assert tomllib.loads("\n".join(tag_lines(result.tags)))["tags"] == {
        "Fullstand": sensor("30001", "int16", scale=0.1, unit="%", range=[0, 100])
        | {"description": "Füllstand"},
        "Core_temp": sensor("30002", order="CDAB", unit="°C", description="Core temp."),
        "Baud_rate": sensor("40001", "uint16", unit="-", description="Baud rate"),
        "heater": actuator("40002", order="CDAB", unit="%", range=[0, 100]),
        "alarm_bit": sensor("40004.3", "bool"),
        "pump": actuator("00001", "bool"),
    }
    for left_out in ("Since", "Measurements", "Reserved", "Model", "Baud rate"):
        assert any(left_out in note for note in result.notes)


@pytest.mark.parametrize(
    ("cells", "options", "register"),
    [
        ("400001,", {}, "40001"),
        ('"40,001",', {}, "40001"),
        ("40001.0,", {}, "40001"),
        ("100,Input register", {"first": 1}, "input:99"),
        ("100,03/06", {"first": 0}, "holding:100"),
        ("30775,", {"first": 0, "table": "holding"}, "holding:30775"),
        ("0x1F,4", {}, "input:31"),
        ("001FH,HR", {}, "holding:31"),
    ],
)
def test_addresses_are_read_in_every_usual_style(tmp_path, cells, options, register):
    result = imported(tmp_path, f"tag,type,address,function\nx,U16,{cells}\n", **options)
    assert result.tags == {"x": sensor(register, "uint16")}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x,100,int16,,", "line 2: 100 is a plain address; .* --first 0 or --first 1"),
        ("x,0x10,int16,,", "add --table"),
        ("x,40001,,,", "line 2: type: is missing"),
        ("x,40001,flaot32,,", 'did you mean "float32"'),
        ("x,40001,int16,W,", 'needs a "safe" value'),
        ("x,40001,int16,,much", 'line 2, column "scale": "much" is not a number'),
        ("x,40001,real,,\ny,40002,int,,", 'line 3: register: overlaps "x"'),
        ("x,,int,,\n,40002,int,,", "line 2: the register is missing\n.*line 3: the name is"),
        ("", "no tags below the header"),
    ],
)
def test_a_wrong_list_is_refused_with_line_and_fix(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, f"name,register,type,access,scale\n{rows}\n")


def test_a_vendors_offset_and_length_are_not_taken_for_scaling_and_vectors(tmp_path):
    header = "name,register,offset,length,type\n"
    result = imported(tmp_path, header + "a,40001,0,2,real\nb,40003,2,1,int\n")
    assert result.tags == {"a": sensor("40001"), "b": sensor("40003", "int16")}
    result = imported(tmp_path, header + "a,40001,0,2,real\nb,40003,40,1,int\n")
    assert result.tags["b"]["offset"] == 40


def test_exported_tags_import_unchanged(tmp_path):
    tags = specs(
        {
            "temp": sensor("30001", "int16", scale=0.125, invalid=[-32768, 32767], max_age="5s"),
            "flow": sensor("input:7", raw_range=[4, 20], range=[0, 1.125], ne43=True, unit="-"),
            "fault": sensor("40001.10", "bool", description='=cmd|" /c calc"!A1\n\x1b[2J; °'),
            "zones": actuator("40002", length=2, safe=[1.5, 2], order="DCBA", write="on_change"),
            "pump": actuator("coil:0", "bool", device="other", hold="2s", writable=True),
            "ph": {"input": "plc", "node": "nsu=urn:acme;s=pH"},
            "plain": {"input": "plc"},
            "setpoint": {"initial": 37.0, "normal": [36, 38], "retain": True},
            "flag": {"initial": True},
            "spare": {},
            "mode": {"states": ["off", "on", "acid wash"], "initial": "on"},
            "port": {"integer": True, "range": [1, 6]},
            "go": {"momentary": True, "writable": True},
        }
    )
    write_sheet(tmp_path / "tags.csv", tag_rows(tags))
    assert "'=cmd" in (tmp_path / "tags.csv").read_text(encoding="utf-8")
    lines = "\n".join(tag_lines(import_tags(tmp_path / "tags.csv", "x", Numbering(), None).tags))
    assert "\x1b" not in lines
    assert specs(tomllib.loads(lines)["tags"]) == tags


def test_a_list_that_the_first_release_exported_still_opens():
    path = Path(__file__).parents[1] / "formats" / "register-list-1.csv"
    assert import_tags(path, "x", Numbering(), None).tags == {
        "temp": sensor("30001", "int16", scale=0.1, unit="°C", range=[0, 150], invalid=[-32768]),
        "pump": actuator("coil:0", "bool"),
        "fault": sensor("40001.10", "bool"),
    }
