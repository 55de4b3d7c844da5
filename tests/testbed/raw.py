"""A client that signs in every payload mode and lets a test alter the request before it goes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum
from pathlib import Path
from ssl import SSLEOFError
from typing import Any
from urllib.parse import quote

from .clients import REGION, Account
from .sigv4 import ALGORITHM, Signer, canonical_query, sha256_hex, signed_names
from .util import KIB, checksum
from .wire import Connection, Response


class Payload(Enum):
    """How a body is signed. Except for SIGNED, the value is that of x-amz-content-sha256."""

    SIGNED = "signed"
    UNSIGNED = "UNSIGNED-PAYLOAD"
    STREAMING_SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
    STREAMING_SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
    STREAMING_UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"

    @property
    def is_streaming(self) -> bool:
        return self.name.startswith("STREAMING")

    @property
    def has_trailer(self) -> bool:
        return self.name.endswith("TRAILER")


@dataclass
class Request:
    """A request that is already signed. What a test changes here is therefore not covered by the signature."""

    method: str
    target: str
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    """With any aws-chunked framing, but without HTTP's."""
    http_chunked: bool = False

    def head(self) -> bytes:
        """Adds Content-Length or Transfer-Encoding, unless the headers hold one."""
        headers = dict(self.headers)
        if not {"content-length", "transfer-encoding"} & {name.lower() for name in headers}:
            if self.http_chunked:
                headers["transfer-encoding"] = "chunked"
            elif self.body or self.method in ("PUT", "POST"):
                headers["content-length"] = str(len(self.body))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.target} HTTP/1.1\r\n{lines}\r\n".encode(errors="surrogateescape")

    def framed_body(self) -> bytes:
        if not self.http_chunked:
            return self.body
        # A prime size, so that HTTP's chunks end in the middle of aws-chunked ones.
        return b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*_cut(self.body, 7919), b""])

    def encode(self) -> bytes:
        return self.head() + self.framed_body()


@dataclass
class RawClient:
    """`dataclasses.replace(raw, account=...)` gives one with other keys; with no account it signs nothing."""

    host: str
    port: int
    account: Account | None
    certificate: Path | None = None
    region: str = REGION

    def connect(self) -> Connection:
        return Connection(self.host, self.port, self.certificate)

    def request(self, method: str, path: str, **options: Any) -> Response:
        """`build`, then `send`."""
        return self.send(self.build(method, path, **options))

    def post_form(self, path: str, fields: Mapping[str, str], file: bytes, file_name: str = "file") -> Response:
        """Sends what a browser's form would."""
        start = "--edge-of-part\r\nContent-Disposition: form-data; name="
        head = "".join(f'{start}"{name}"\r\n\r\n{value}\r\n' for name, value in fields.items())
        body = f'{head}{start}"file"; filename="{file_name}"\r\n\r\n'.encode() + file + b"\r\n--edge-of-part--\r\n"
        headers = {"content-type": "multipart/form-data; boundary=edge-of-part"}
        return self.request("POST", path, headers=headers, body=body)

    def send(self, request: Request) -> Response:
        """Sends on a new connection, and returns the final reply."""
        with self.connect() as connection:
            # A server that refuses early may stop reading. Its reply is still there to be read.
            with suppress(BrokenPipeError, ConnectionResetError, SSLEOFError):
                connection.send(request.encode())
            while (response := connection.read_response(request.method)).status == 100:
                pass
            return response

    def build(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        payload: Payload = Payload.SIGNED,
        http_chunked: bool = False,
        chunk_bytes: int = 64 * KIB,
        trailer: str = "crc32",
        trailer_value: str | None = None,
        when: datetime | None = None,
    ) -> Request:
        """`path` and `query` are plain text, encoded here. `headers` are all signed, and replace the usual ones."""
        query, path = query or {}, quote(path, errors="surrogateescape")
        target = f"{path}?{canonical_query(query)}" if query else path
        if self.account is None:
            return Request(method, target, _merge(self._host_header(), headers), body, http_chunked)

        signer = Signer(self.account, self.region, when)
        usual = self._host_header() | {"x-amz-date": signer.time}
        usual["x-amz-content-sha256"] = sha256_hex(body) if payload is Payload.SIGNED else payload.value
        if payload.is_streaming:
            usual |= {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(len(body))}
        if payload.has_trailer:
            usual["x-amz-trailer"] = f"x-amz-checksum-{trailer}"
        signed = _merge(usual, headers)
        payload_hash = next(value for name, value in signed.items() if name.lower() == "x-amz-content-sha256")
        signature = signer.sign_request(method, path, query, signed, payload_hash)
        signed["authorization"] = (
            f"{ALGORITHM} Credential={signer.credential}, SignedHeaders={signed_names(signed)}, Signature={signature}"
        )
        if payload.is_streaming:
            line = f"x-amz-checksum-{trailer}:{trailer_value or checksum(trailer, body)}"
            chunk_signer = None if payload is Payload.STREAMING_UNSIGNED_TRAILER else signer
            body = _aws_chunked(_cut(body, chunk_bytes), chunk_signer, line if payload.has_trailer else None)
        return Request(method, target, signed, body, http_chunked)

    def presign(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        expires_s: int = 600,
        when: datetime | None = None,
    ) -> Request:
        """A request whose signature is in its query."""
        assert self.account, "an anonymous client cannot presign"
        signer, path = Signer(self.account, self.region, when), quote(path)
        signed = _merge(self._host_header(), headers)
        query = {
            **(query or {}),
            "X-Amz-Algorithm": ALGORITHM,
            "X-Amz-Credential": signer.credential,
            "X-Amz-Date": signer.time,
            "X-Amz-Expires": str(expires_s),
            "X-Amz-SignedHeaders": signed_names(signed),
        }
        signature = signer.sign_request(method, path, query, signed, Payload.UNSIGNED.value)
        return Request(method, f"{path}?{canonical_query(query)}&X-Amz-Signature={signature}", signed, body)

    def _host_header(self) -> dict[str, str]:
        return {"host": f"{self.host}:{self.port}"}


def _merge(usual: dict[str, str], given: Mapping[str, str] | None) -> dict[str, str]:
    replaced = {name.lower() for name in given or {}}
    return {name: value for name, value in usual.items() if name not in replaced} | dict(given or {})


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def _aws_chunked(chunks: list[bytes], signer: Signer | None, trailer_line: str | None) -> bytes:
    framed = bytearray()
    for chunk in [*chunks, b""]:
        extension = f";chunk-signature={signer.sign_chunk(chunk)}" if signer else ""
        framed += f"{len(chunk):x}{extension}\r\n".encode()
        framed += chunk + b"\r\n" if chunk else b""
    if trailer_line:
        framed += f"{trailer_line}\r\n".encode()
        if signer:
            framed += f"x-amz-trailer-signature:{signer.sign_trailer(trailer_line)}\r\n".encode()
    return bytes(framed + b"\r\n")
