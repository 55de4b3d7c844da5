"""Amazon's Signature Version 4, written from its specification and sharing nothing with the server."""

import hashlib
import hmac
from collections.abc import Mapping
from datetime import UTC, datetime
from urllib.parse import quote

from .clients import Account

ALGORITHM = "AWS4-HMAC-SHA256"


def sha256_hex(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def canonical_query(query: Mapping[str, str]) -> str:
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in query.items())
    return "&".join(f"{name}={value}" for name, value in pairs)


def signed_names(headers: Mapping[str, str]) -> str:
    return ";".join(sorted(name.lower() for name in headers))


class Signer:
    """Signs one request, and then its chunks and trailer, each of which chains on the signature before."""

    def __init__(self, account: Account, region: str, when: datetime | None = None) -> None:
        self.time = (when or datetime.now(UTC)).strftime("%Y%m%dT%H%M%SZ")
        self._scope = f"{self.time[:8]}/{region}/s3/aws4_request"
        self.credential = f"{account.access_key}/{self._scope}"
        self._key = f"AWS4{account.secret_key}".encode()
        for part in self._scope.split("/"):
            self._key = hmac.digest(self._key, part.encode(), "sha256")
        self._previous = ""

    def sign_request(
        self, method: str, encoded_path: str, query: Mapping[str, str], headers: Mapping[str, str], payload_hash: str
    ) -> str:
        fields = sorted((name.lower(), " ".join(value.split())) for name, value in headers.items())
        lines = "".join(f"{name}:{value}\n" for name, value in fields)
        canonical = "\n".join(
            [method, encoded_path, canonical_query(query), lines, signed_names(headers), payload_hash]
        )
        return self._sign(ALGORITHM, sha256_hex(canonical.encode(errors="surrogateescape")))

    def sign_chunk(self, data: bytes) -> str:
        return self._sign(f"{ALGORITHM}-PAYLOAD", self._previous, sha256_hex(b""), sha256_hex(data))

    def sign_trailer(self, line: str) -> str:
        return self._sign(f"{ALGORITHM}-TRAILER", self._previous, sha256_hex(f"{line}\n".encode()))

    def _sign(self, algorithm: str, *hashes: str) -> str:
        text = "\n".join([algorithm, self.time, self._scope, *hashes])
        self._previous = hmac.digest(self._key, text.encode(), "sha256").hex()
        return self._previous
