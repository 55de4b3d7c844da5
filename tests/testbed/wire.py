"""One HTTP/1.1 connection that sends exactly the bytes it is given, and reads replies strictly."""

import socket
import ssl
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

TIMEOUT_S = 60


@dataclass
class Response:
    status: int
    header_lines: list[tuple[str, str]]
    """As sent, with their case and order."""
    body: bytes = b""

    @property
    def headers(self) -> dict[str, str]:
        """By lower-case name."""
        return {name.lower(): value for name, value in self.header_lines}

    @property
    def xml(self) -> ElementTree.Element:
        """The body's root element, with namespaces taken off the tags."""
        root = ElementTree.fromstring(self.body)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    @property
    def error(self) -> tuple[int, str | None]:
        """The status and the S3 error code, as in `assert reply.error == (404, "NoSuchKey")`."""
        return self.status, self.xml.findtext("Code") if self.body.startswith(b"<") else None


@cache
def _trusting(pem: str) -> ssl.SSLContext:
    return ssl.create_default_context(cadata=pem)


class Connection:
    def __init__(self, host: str, port: int, certificate: Path | None = None) -> None:
        self.socket = socket.create_connection((host, port), timeout=TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if certificate:
            self.socket = _trusting(certificate.read_text()).wrap_socket(self.socket, server_hostname=host)
        self._reader = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()
        self.socket.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def read_head(self) -> Response:
        """The next status line and headers, which may be those of a `100 Continue`."""
        version, status, *_ = self._line().split(" ")
        assert version == "HTTP/1.1", f"a reply starts with {version!r}"
        fields = (line.partition(":") for line in iter(self._line, ""))
        return Response(int(status), [(name, value.strip(" \t")) for name, _, value in fields])

    def read_response(self, method: str = "GET") -> Response:
        """The next reply, whole. Name the method if it was HEAD."""
        response = self.read_head()
        if method == "HEAD" or response.status < 200 or response.status in (204, 304):
            return response
        if response.headers.get("transfer-encoding") == "chunked":
            response.body = b"".join(iter(self._chunk, b""))
        elif "content-length" in response.headers:
            response.body = self.read_exactly(int(response.headers["content-length"]))
        else:
            response.body = self._reader.read()
        return response

    def read_exactly(self, count: int) -> bytes:
        data = self._reader.read(count)
        if len(data) < count:
            raise ConnectionError(f"the server closed the connection after {len(data)} of {count} bytes")
        return data

    def is_closed(self) -> bool:
        """Waits for the server's next move: true if it closes, false if it sends more."""
        try:
            return not self._reader.peek(1)
        except ConnectionResetError:
            return True

    def _line(self) -> str:
        line = self._reader.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        assert line.endswith(b"\r\n"), f"a line ends without CRLF: {line!r}"
        return line[:-2].decode(errors="surrogateescape")

    def _chunk(self) -> bytes:
        data = self.read_exactly(int(self._line(), 16))
        assert self._line() == "", "a chunk runs past its length"
        return data
