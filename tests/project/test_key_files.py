"""`scanrig check` opens the certificates and keys that a project names."""

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from scanrig.drivers.opcua.certificates import ensure_identity
from scanrig.project.loading import load
from tests.processes import scanrig_here

PROJECT = """
format = 1
name = "skid"
tasks.control.period = "1s"
tags.temp = { input = "plc" }
station = { certificate = "client.pem", private_key = "client.key" }
mqtt = { url = "mqtts://127.0.0.1", ca_certificate = "client.pem" }

[devices.plc]
url = "opc.tcp://127.0.0.1"
server_certificate = "server.der"
certificate = "client.der"
private_key = "client.key"
user = "me"
password_file = "password"
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    ensure_identity(folder, "server")
    pem = ensure_identity(folder, "client").certificate.public_bytes(Encoding.PEM)
    (folder / "client.pem").write_bytes(pem)
    (folder / "password").write_text("hunter2")
    (folder / "skid.toml").write_text(PROJECT)
    return folder / "skid.toml"


def test_sound_files_pass(project):
    assert "is valid" in scanrig_here("check", str(project)).stdout


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("devices.plc.server_certificate=gone.der", "gone.der: cannot read it: No such file"),
        ("devices.plc.certificate=password", "expected an RSA certificate"),
        ("devices.plc.private_key=server.key", "this is not the key of"),
        ("devices.plc.password_file=client.pem", "the password alone"),
        ("station.private_key=gone.key", "gone.key: No such file"),
        ("station.certificate=client.der", "not a certificate and its key"),
        ("mqtt.ca_certificate=password", "expected PEM"),
    ],
)
def test_a_bad_file_fails_the_check_and_does_not_keep_the_project_from_loading(
    project, setting, said
):
    shown = scanrig_here("check", str(project), f"--set={setting}", status=2)
    assert said in shown.stderr
    assert setting.split("=")[0].removeprefix("mqtt.") in shown.stderr
    assert "hunter2" not in shown.stderr
    assert load(project, settings=[setting]).spec.name == "skid"
