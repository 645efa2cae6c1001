"""The tables that send: their secrets stay hidden however they are given, and their errors."""

import io
import json
import pickle
import zlib
from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.project.destinations import secret_url
from scanrig.project.loading import load
from scanrig.project.secrets import pickle_without_secrets
from scanrig.project.warnings import warnings_about

LAB = Path(__file__).parents[1] / "station/sending/lab.toml"
SECRET = "s3cr3t"
URL = f"json://me:{SECRET}@127.0.0.1/{SECRET}"
BROKER = {"url": "mqtt://127.0.0.1"}


@pytest.mark.parametrize(
    ("name", "overlay", "settings"),
    [
        ("a", {"notify": {"a": {"url": URL}}}, []),
        ("a", {}, [f"notify.a.url={URL}"]),
        ("a", {}, [f'notify={{ a = {{ url = "{URL}" }} }}']),
        ("R1.a", {"units": {"R1": {"set": {"notify": {"a": {"url": URL}}}}}}, []),
        ("R1.a", {}, [f"units.R1.set.notify.a.url={URL}"]),
        ("R1.a", {"notify": {"R1": {"a": {"url": URL}}}}, []),
    ],
)
def test_a_url_is_hidden_in_all_that_can_be_shown_or_stored(name, overlay, settings):
    project = pickle.loads(pickle.dumps(load(LAB, [overlay], settings).changed({"name": "new"})))
    assert secret_url(project, name) == URL
    pickle_without_secrets(project, stored := io.BytesIO())
    assert SECRET.encode() not in stored.getvalue() + zlib.decompress(project._packed_layout)
    assert SECRET not in json.dumps(project.document) + repr(project.document) + repr(project.spec)
    assert project.spec.notify[name].url == "json://(hidden)"


@pytest.mark.parametrize(
    ("overlay", "words"),
    [
        ({"notify": {"a": {}}}, 'notify.a: give either "url" or "url_env"'),
        ({"notify": {"a": {"url": SECRET}}}, "notify.a.url: expected an Apprise URL"),
        ({"notify": {"a": {"url_env": URL}}}, "expected the name of an environment variable"),
        ({"notify": {"a": {"uri": URL}}}, 'did you mean "url"'),
        ({"notify": {"a": {"url": URL, "units": ["R11"]}}}, 'no unit "R11"; did you mean "R1"'),
        ({"heartbeat": {"url": URL}}, 'heartbeat.url: expected a URL that begins with "https://"'),
        ({"mqtt": {"url": f"mqtt://me:{SECRET}@127.0.0.1"}}, "keep the login out of the URL"),
        ({"mqtt": {"url": "127.0.0.1:1883"}}, 'mqtt.url: write it like "mqtt://'),
        ({"mqtt": BROKER | {"topic": "site/#"}}, 'no "+" or "#"'),
        ({"mqtt": BROKER | {"ca_certificate": "ca.pem"}}, "certificates need TLS"),
    ],
)
def test_a_mistake_is_named_without_the_secret(overlay, words):
    with pytest.raises(InputError) as error:
        load(LAB, [overlay])
    assert words in str(error.value) and SECRET not in str(error.value)


def test_a_setting_with_no_key_does_not_repeat_its_url():
    for setting in (URL, f"{URL}?a=b"):
        with pytest.raises(InputError, match=r"--set json://\(hidden\): write it as KEY=VALUE"):
            load(LAB, (), [setting])


def test_check_warns_of_what_could_not_be_sent():
    overlay = {
        "notify": {"a": {"url": "pigeon://loft"}, "b": {"url_env": "UNSET"}, "c": {"url": URL}},
        "heartbeat": {"url": "http://127.0.0.1", "every": "1s"},
        "mqtt": BROKER | {"tags": ["R1.*", "R1.tmp"]},
    }
    found = [it.key for it in warnings_about(load(LAB, [overlay]))]
    assert found == ["notify.a.url", "notify.b.url_env", "heartbeat.every", "mqtt.tags"]
