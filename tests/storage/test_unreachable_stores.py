"""Object stores that refuse, fail or never answer. All are on loopback."""

import os
import signal
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import pushsaga_ray as ps
from pushsaga_ray.storage.folder import Folder
from tests.helpers import PUSHSAGA

STORES = pytest.mark.parametrize(
    "uri",
    [
        "gs://anonymous@runs/a?scheme=http&endpoint_override=127.0.0.1:{}",
        "s3://runs/a?scheme=http&region=us-east-1&endpoint_override=127.0.0.1:{}",
    ],
    ids=["gs", "s3"],
)


@pytest.fixture(autouse=True)
def _credentials_that_need_no_search(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "testing")


@pytest.fixture
def silent():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        yield server


def test_a_closed_port_ends_the_tries(monkeypatch, pushsaga):
    monkeypatch.setattr("pushsaga_ray.storage.folder.PAUSES", ())
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        query = f"scheme=http&endpoint_override=127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = pushsaga("run", "--out", f"gs://anonymous@runs/a?{query}")
    assert code == 1 and "cannot be read: UNAVAILABLE" in err and "error_info" not in err


@STORES
def test_a_bad_request_is_told_at_once(uri):
    asked = []

    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(400)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with pytest.raises(ps.RunError, match=r"runs/a/x cannot be read: .*\b400\b"):
            Folder(uri.format(server.server_port)).has("x")
        server.shutdown()
    assert len(asked) == len(set(asked))


@STORES
def test_a_silent_store_is_given_up(uri, silent, monkeypatch):
    folder = Folder(uri.format(silent.getsockname()[1]))
    monkeypatch.setattr("pushsaga_ray.remote.ANSWER_SECONDS", 0.1)
    with pytest.raises(ps.RunError, match="has not answered"):
        folder.has("x")


@STORES
@pytest.mark.slow
def test_ctrl_c_ends_the_wait_for_a_store(uri, silent):
    command = [*PUSHSAGA, "run", "--out", uri.format(silent.getsockname()[1])]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        try:
            with silent.accept()[0]:
                os.kill(process.pid, signal.SIGINT)
                printed = process.communicate(timeout=100)[0]
        finally:
            process.kill()
    assert (process.returncode, printed) == (130, b"Interrupted.\n")
