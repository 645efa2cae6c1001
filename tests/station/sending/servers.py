"""Real HTTP, SMTP and MQTT servers on loopback, which work, refuse, fail or hang as told."""

import asyncio
import email
import email.policy
import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.programs import free_port, need, wait_until

SECRET = "s3cr3tT0ken"
"""In every URL and password, so that one search finds any leak."""


class Web:
    """Answers each path as `answers` says by its first part: a status, a body, or "hang"."""

    def __init__(self):
        self.answers, self.requests, self._ended = {}, [], threading.Event()
        web = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                name = self.path.split("/")[1]
                answer = web.answers.get(name, 200)
                web.requests.append((name, answer, body and json.loads(body), self))
                if answer == "hang":
                    web._ended.wait()
                    return
                self.send_response(200 if isinstance(answer, bytes) else answer)
                self.end_headers()
                # Real servers quote the request in their errors.
                self.wfile.write(answer if isinstance(answer, bytes) else self.path.encode())

            do_GET = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.port = self._server.server_port

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,)).start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._server.shutdown()
        self._server.server_close()

    def url(self, name, scheme="json"):
        return f"{scheme}://me:{SECRET}@127.0.0.1:{self.port}/{name}/{SECRET}"

    def taken(self, name, text=""):
        """The bodies that a path has taken, and that hold a text."""
        return [it[2] for it in self.requests if it[:2] == (name, 200) and text in str(it[2])]


class Mail:
    """Answers each mail with `answer`, or hangs until there is another."""

    def __init__(self):
        self.answer, self.mails, self.port = "250 OK", [], free_port()
        self._controller = Controller(
            self,
            hostname="127.0.0.1",
            port=self.port,
            ready_timeout=60,
            server_hostname="localhost",
            auth_require_tls=False,
            authenticator=lambda *it: AuthResult(
                success=it[-1].password == SECRET.encode(), handled=False
            ),
        )

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()

    async def handle_DATA(self, server, session, envelope):
        while self.answer == "hang":  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        if self.answer.startswith("250"):
            self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.SMTP))
        return self.answer

    def url(self, password=SECRET, port=None):
        return (
            f"mailto://me:{password}@127.0.0.1:{port or self.port}"
            "?from=gateway@lab.example&to=night@lab.example&smtp=127.0.0.1&mode=insecure"
        )


@contextmanager
def refusing_port():
    """Bound and never listening, so that it refuses and nobody else can take it."""
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        yield dead.getsockname()[1]


class Mosquitto:
    """A broker with TLS and a password, which keeps its subscribers' sessions over a restart."""

    def __init__(self, folder):
        os.environ["PATH"] += os.pathsep + "/usr/sbin"
        self.folder, self.port, self.process = folder, free_port(), None
        self.certificate, key, users = (folder / it for it in ("ca.pem", "key.pem", "users"))
        self._run(
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-nodes", "-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"),
            *("-keyout", key, "-out", self.certificate),
        )
        self._run("mosquitto_passwd", "-b", "-c", users, "gateway", SECRET)
        (folder / "mosquitto.conf").write_text(
            # Started by root, it would change to a user who cannot read this folder.
            f"user root\nlistener {self.port} 127.0.0.1\npassword_file {users}\n"
            f"certfile {self.certificate}\nkeyfile {key}\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {folder}/\n"
        )
        self.table = {
            "url": f"mqtts://127.0.0.1:{self.port}",
            "topic": "site/lab",
            "user": "gateway",
            "password_env": "BROKER_PASSWORD",
            "ca_certificate": str(self.certificate),
        }

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def __getstate__(self):
        """Another process may subscribe, but cannot start or stop the broker."""
        return vars(self) | {"process": None}

    def start(self):
        command = [need("mosquitto"), "-c", self.folder / "mosquitto.conf"]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(self._listens)

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    @contextmanager
    def subscriber(self, name=""):
        """Gives a list that grows by each (topic, payload, retained). A name keeps its session."""
        heard, ready = [], threading.Event()
        client = Client(CallbackAPIVersion.VERSION2, name, clean_session=not name)
        client.tls_set(str(self.certificate))
        client.username_pw_set("gateway", SECRET)
        client.reconnect_delay_set(0.2, 0.2)
        client.on_connect = lambda *it: it[2].session_present or client.subscribe("#", 1)
        client.on_subscribe = lambda *_: ready.set()
        client.on_message = lambda _, __, it: heard.append(
            (it.topic.removeprefix("site/lab/"), json.loads(it.payload or "null"), it.retain)
        )
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            assert ready.wait(60)
            yield heard
        finally:
            client.disconnect()
            client.loop_stop()

    def _listens(self):
        assert self.process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def _run(self, program, *arguments):
        subprocess.run([need(program), *arguments], check=True, capture_output=True)


def on(heard, topic):
    """The payloads that a subscriber has heard on one topic."""
    return [payload for name, payload, _ in list(heard) if name == topic]
