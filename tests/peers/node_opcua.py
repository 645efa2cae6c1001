"""Run the node-opcua server and client in the folder beside this file."""

import json
import os
import subprocess
from pathlib import Path

from tests.programs import free_port, missing, need

FOLDER = Path(__file__).with_name("node-opcua")
USER, PASSWORD = "operator", "sésame 42"


def _start(script, argument, home):
    node = need("node")
    if not (FOLDER / "node_modules" / "node-opcua").exists():
        missing("run `npm install --no-package-lock` in tests/peers/node-opcua")
    return subprocess.Popen(
        [node, FOLDER / script, argument],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        # node-opcua would keep keys under the user's home.
        env=os.environ | {"HOME": str(home), "XDG_CONFIG_HOME": str(home)},
    )


def _answer(process):
    for line in process.stdout:
        if line.startswith("ANSWER "):
            return json.loads(line.removeprefix("ANSWER "))
    raise AssertionError(f"node ended with status {process.wait()}")


def run_client(folder, **job):
    with _start("client.js", json.dumps({"folder": str(folder), **job}), folder) as process:
        try:
            return _answer(process)
        finally:
            process.kill()


class NodeServer:
    """See server.js for its nodes and commands."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self._process = _start("server.js", folder, folder)

    def __call__(self, command, **details):
        print(json.dumps({"do": command, **details}), file=self._process.stdin, flush=True)
        return _answer(self._process)

    def boot(self, **options):
        self.certificate = self("boot", port=self.port, **options)["certificate"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()
