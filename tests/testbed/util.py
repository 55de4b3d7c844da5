"""Small helpers: test data, checksums and waiting."""

import base64
import hashlib
import random
import secrets
import time
import zlib
from collections.abc import Callable
from typing import TypeVar

from awscrt import checksums

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
T = TypeVar("T")


def random_bytes(size: int, seed: int | str = 0) -> bytes:
    """Incompressible bytes. The same size and seed give the same bytes."""
    return random.Random(f"{seed}/{size}").randbytes(size)


def unique_name(prefix: str = "bucket") -> str:
    return f"{prefix}-{secrets.token_hex(6)}"


def checksum(algorithm: str, data: bytes) -> str:
    """The value of Content-MD5 or x-amz-checksum-*: md5, sha1, sha256, crc32, crc32c or crc64nvme."""
    match algorithm.lower():
        case "crc32":
            digest = zlib.crc32(data).to_bytes(4)
        case "crc32c":
            digest = checksums.crc32c(data).to_bytes(4)
        case "crc64nvme":
            digest = checksums.crc64nvme(data).to_bytes(8)
        case name:
            digest = hashlib.new(name, data).digest()
    return base64.b64encode(digest).decode()


def wait_until(condition: Callable[[], T | None], what: str, timeout_s: float = 60) -> T:
    """Polls until `condition` gives something true, and returns that. The limit only ends a hung test."""
    deadline = time.monotonic() + timeout_s
    pause_s = 0.02
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s} s for {what}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 0.5)
    return outcome
