"""Other people's object stores, on loopback: moto for S3, Azurite for Azure, and a relay that misbehaves on cue."""

import base64
import hmac
import http.client
import os
import secrets
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .clients import Account, boto_client
from .node import HOST, Node, ballast
from .ports import Port
from .util import unique_name, wait_until

AZURITE = Path(__file__).parent.parent / "azurite/node_modules/.bin/azurite-blob"


def add_endpoint(
    node: Node, name: str, url: str, account: Account, *flags: str, verb: str = "add", check: bool = True
) -> str:
    """Registers or updates an endpoint, and returns what the command printed as errors."""
    command = ["admin", "--data-dir", str(node.data_dir), "endpoint", verb, name, "--url", url]
    secret = os.environ | {"BALLAST_ENDPOINT_SECRET": account.secret_key}
    return ballast(*command, "--access-key", account.access_key, *flags, env=secret, check=check).stderr


class _Server:
    def __init__(self, directory: Path, command: Callable[[str], Sequence[str | Path]], env: Mapping[str, str]) -> None:
        self._port = Port()
        self.port, self.url = self._port.number, f"http://{HOST}:{self._port.number}"
        with (directory / "log").open("wb") as log:
            arguments = command(str(self.port))
            self._process = subprocess.Popen(arguments, cwd=directory, env=os.environ | env, stdout=log, stderr=log)
        wait_until(self._is_listening, f"{arguments[0]} to listen", 120)

    def _is_listening(self) -> bool:
        assert self._process.poll() is None, "the server has exited"
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._port.release()


class Moto(_Server):
    """It checks no signature, and finishes a restore at once."""

    def __init__(self, directory: Path) -> None:
        super().__init__(directory, lambda port: [sys.executable, "-m", "moto.server", "-H", HOST, "-p", port], {})
        self.account = Account("MOTO", secrets.token_hex(20))
        self.s3 = boto_client(self.url, self.account, directory)

    def make_bucket(self) -> str:
        self.s3.create_bucket(Bucket=(name := unique_name()))
        return name

    def objects(self, bucket: str) -> list[Any]:
        return list(self.s3.list_objects_v2(Bucket=bucket).get("Contents", []))


class Azurite(_Server):
    def __init__(self, directory: Path) -> None:
        self.account = Account("ballast", base64.b64encode(secrets.token_bytes(32)).decode())
        accounts = {"AZURITE_ACCOUNTS": f"{self.account.access_key}:{self.account.secret_key}"}
        flags = ["--inMemoryPersistence", "--silent", "--blobHost", HOST, "--blobPort"]
        super().__init__(directory, lambda port: [AZURITE, *flags, port], accounts)
        self.url += f"/{self.account.access_key}"

    def make_container(self) -> str:
        self._call("PUT", name := unique_name(), {"restype": "container"})
        return name

    def tiers(self, container: str) -> list[str | None]:
        """The access tier of each blob."""
        listing = self._call("GET", container, {"comp": "list", "restype": "container"})
        return [tier.text for tier in ElementTree.fromstring(listing).iter("AccessTier")]

    def _call(self, method: str, container: str, query: dict[str, str]) -> bytes:
        name, headers = self.account.access_key, {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-12-02"}
        lines = [method, *[""] * 11, *map(":".join, headers.items()), f"/{name}/{name}/{container}"]
        text = "\n".join([*lines, *map(":".join, query.items())]).encode()
        signature = base64.b64encode(hmac.digest(base64.b64decode(self.account.secret_key), text, "sha256")).decode()
        connection = http.client.HTTPConnection(HOST, self.port, timeout=60)
        target = f"/{name}/{container}?{'&'.join(map('='.join, query.items()))}"
        connection.request(method, target, headers=headers | {"Authorization": f"SharedKey {name}:{signature}"})
        reply = connection.getresponse()
        body = reply.read()
        connection.close()
        assert reply.status < 300, body
        return body


Script = Callable[[str, str], tuple[int, str] | None]
"""From a request's method and target, the status and S3 error code to answer with. `None` passes the request on,
and an empty code sends only spaces, as a service does while it works."""


class Relay:
    """Stands in front of a server, and answers in its place whatever `script` says to."""

    def __init__(self, port: int) -> None:
        self.script: Script = lambda _method, _target: None
        relay = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def answer(self) -> None:
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                if scripted := relay.script(self.command, self.path):
                    status, code = scripted
                    content = f"<Error><Code>{code}</Code><Message>Scripted.</Message></Error>".encode()
                    content = content if code else b"   "
                    headers = [("Content-Length", str(len(content)))]
                else:
                    connection = http.client.HTTPConnection(HOST, port, timeout=60)
                    connection.request(self.command, self.path, body, dict(self.headers))
                    reply = connection.getresponse()
                    status, content = reply.status, reply.read()
                    length = reply.getheader("Content-Length") if self.command == "HEAD" else None
                    framing = ("connection", "transfer-encoding", "content-length")
                    headers = [(name, value) for name, value in reply.getheaders() if name.lower() not in framing]
                    headers.append(("Content-Length", length or str(len(content))))
                    connection.close()
                self.send_response_only(status)
                for name, value in headers:
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else content)

            do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

        self._server = ThreadingHTTPServer((HOST, 0), Handler)
        self._server.socket.listen(128)
        self.url = f"http://{HOST}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
