"""`scanrig browse` against a node-opcua server."""

import re
import tomllib
from pathlib import Path

import pytest

from scanrig.cli.browse import browse
from scanrig.core.errors import InputError, RunError
from scanrig.core.values import GOOD
from scanrig.drivers.opcua import survey
from scanrig.drivers.opcua.addresses import NodeName
from scanrig.drivers.opcua.certificates import fingerprint, read_certificate
from scanrig.project.loading import load
from scanrig.project.tag_lists.opcua_listing import listing
from tests.drivers.opcua.skid import read_once
from tests.peers.node_opcua import PASSWORD, USER
from tests.programs import free_port

HEAD = 'format = 1\nname = "pasted"\ntasks.control.period = "1s"\n'


def paste_and_read(text, folder):
    (folder / "pasted.toml").write_text(HEAD + text, encoding="utf-8")
    spec = load(folder / "pasted.toml").spec
    keys = spec.devices["plc"].model_dump(exclude_unset=True)
    return spec.tags, read_once(keys.pop("url"), spec.tags, folder, **keys)


def test_what_it_prints_is_a_project_that_reads_every_variable(plc, tmp_path, capsys):
    browse(plc.url)
    text = capsys.readouterr().out
    tags, found = paste_and_read(text, tmp_path)
    assert (
        'Skid_TT101 = { input = "plc", node = "nsu=urn:acme;s=TT101", type = "float32", '
        'unit = "°C", range = [0, 150], description = "Core temperature" }  # 37.5, read-only\n'
    ) in text
    assert "# Recipe: holds no number\n" in text
    assert len(found) == 36
    assert {quality for _, quality in found.values()} == {GOOD}
    assert (found["Decoy_TT101"][0], found["Full_stand"][0], tags["Profile"].length) == (-999, 7, 3)
    assert tags["tag_1_odd_31m"].description == 'a"\\\n[b]\x9b'
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize(("under", "count"), [("/Bank", 25), ("nsu=urn:acme;s=TT101", 1)])
def test_it_can_start_at_a_node(plc, capsys, under, count):
    browse(plc.url, under=under, device="skid")
    tags = tomllib.loads(capsys.readouterr().out)["tags"]
    assert [tag["input"] for tag in tags.values()] == ["skid"] * count


def test_it_says_when_it_leaves_nodes_out(plc, capsys, monkeypatch):
    monkeypatch.setattr(survey, "MAX_NODES", 10)
    browse(plc.url)
    assert "--under" in capsys.readouterr().err


def test_it_sets_up_encryption_and_sends_no_password_before_the_pin_is_seen(
    plc, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    options = {"certificates": Path("keys"), "user": USER, "password_env": "PLC_PASSWORD"}
    with pytest.raises(RunError, match="the password was not sent"):
        browse(plc.url, **options)
    assert fingerprint(read_certificate(Path(plc.certificate))) in capsys.readouterr().err
    with pytest.raises(RunError, match="have the server trust"):
        browse(plc.url, **options)
    plc("trust", file=str(tmp_path / "keys" / "client.der"))
    browse(plc.url, under="/Skid", **options)
    text = capsys.readouterr().out
    assert PASSWORD not in text
    assert paste_and_read(text, tmp_path)[1]["TT101"] == (37.5, GOOD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": "127.0.0.1:4840"}, "expected a URL like"),
        ({"under": "/Skit"}, 'did you mean "Skid"?'),
        ({"under": "nsu=urn:acme;s=Nothing"}, "has no node"),
        ({"under": "Skid"}, "--under: write a node id"),
        ({"device": "my plc"}, "--device"),
        ({"user": "me"}, "add --certificates DIR"),
        ({"user": "me", "certificates": Path("k")}, "either --password-file or --password-env"),
    ],
)
def test_bad_input_names_the_option(plc, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        browse(**{"url": plc.url} | options)


def test_an_absent_server_is_a_failed_run():
    with pytest.raises(RunError, match="Connection refused"):
        browse(f"opc.tcp://127.0.0.1:{free_port()}")


def test_any_browse_names_become_tag_names_that_a_project_accepts(tmp_path):
    names = ["温度", "圧力", "if", "device", "system", "a", "a", "a_2", "x" * 200, "x" * 201, ""]
    variables = [
        survey.BrowsedVariable((name,), NodeName("urn:a", i), kind=survey.ua.VariantType.Double)
        for i, name in enumerate(names, 1)
    ]
    text = "\n".join(listing("plc", {"url": "opc.tcp://127.0.0.1"}, variables))
    (tmp_path / "pasted.toml").write_text(HEAD + text, encoding="utf-8")
    assert len(load(tmp_path / "pasted.toml").spec.tags) == len(names)
