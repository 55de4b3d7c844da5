"""Keeps account of what a store has promised, so that a test can hold it to that after a fault."""

import hashlib
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from botocore.exceptions import BotoCoreError, ClientError

from .util import KIB, MIB, wait_until

EVERY_KIND_OF_SIZE = (0, 1, 4095, 4 * KIB, 64 * KIB + 1, 200_000, 200_001, MIB, 3 * MIB + 17, 9 * MIB + 5)
"""Empty, around a block, around the limit between copies and stripes, and more than one segment."""
ABSENT = "absent"


def _digest(body: bytes) -> str:
    return f"{len(body)} bytes, MD5 {hashlib.md5(body).hexdigest()}"


class Ledger:
    """For each key, the states it may be in: the last acknowledged one, and those of later writes that failed."""

    def __init__(self, bucket: str) -> None:
        self.bucket = bucket
        self.allowed: dict[str, set[str]] = {}
        self.acknowledged = 0

    def put(self, s3: Any, key: str, size: int) -> None:
        body = random.randbytes(size)
        self._change(key, _digest(body), lambda: s3.put_object(Bucket=self.bucket, Key=key, Body=body))

    def put_in_parts(self, s3: Any, key: str, sizes: Sequence[int] = (5 * MIB, 300 * KIB)) -> None:
        bodies = [random.randbytes(size) for size in sizes]
        where = {"Bucket": self.bucket, "Key": key}
        where["UploadId"] = s3.create_multipart_upload(**where)["UploadId"]
        parts = [
            {"PartNumber": number, "ETag": s3.upload_part(**where, PartNumber=number, Body=body)["ETag"]}
            for number, body in enumerate(bodies, 1)
        ]
        listed = {"Parts": parts}
        self._change(
            key, _digest(b"".join(bodies)), lambda: s3.complete_multipart_upload(**where, MultipartUpload=listed)
        )

    def put_every_kind(self, s3: Any, prefix: str = "") -> None:
        for size in EVERY_KIND_OF_SIZE:
            self.put(s3, f"{prefix}size-{size}", size)
        self.put_in_parts(s3, f"{prefix}multipart")

    def delete(self, s3: Any, key: str) -> None:
        self._change(key, ABSENT, lambda: s3.delete_object(Bucket=self.bucket, Key=key))

    def check(self, s3: Any, key: str) -> str:
        """Reads one key, and returns its state. A failed read raises boto3's error."""
        try:
            state = _digest(s3.get_object(Bucket=self.bucket, Key=key)["Body"].read())
        except s3.exceptions.NoSuchKey:
            state = ABSENT
        assert state in self.allowed[key], f"{key} is {state}, and should be one of {self.allowed[key]}"
        # What a client has read is as good as acknowledged.
        self.allowed[key] = {state}
        return state

    def check_all(self, s3: Any) -> None:
        """Every key reads back, and the listing shows those that exist and no others."""
        assert self.allowed, "nothing was written"
        live = sorted(key for key in self.allowed if self.check(s3, key) != ABSENT)
        pages = s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket)
        assert [entry["Key"] for page in pages for entry in page.get("Contents", [])] == live

    def wait_for_more(self, count: int) -> None:
        goal = self.acknowledged + count
        wait_until(lambda: self.acknowledged >= goal, f"{count} more acknowledged writes", timeout_s=120)

    @contextmanager
    def churn(self, s3: Any, writers: int = 8, keys_each: int = 12, pause_s: float = 0) -> Iterator[list[Exception]]:
        """Writes, reads and deletes in the background, for five minutes at most. Yields the errors met."""
        stop, errors = threading.Event(), list[Exception]()
        limit = threading.Timer(300, stop.set)

        def write(writer: int) -> None:
            while not stop.wait(pause_s):
                key, choice = f"writer-{writer}/{random.randrange(keys_each)}", random.random()
                try:
                    if choice < 0.25:
                        self.delete(s3, key)
                    elif choice < 0.26:
                        self.put_in_parts(s3, key)
                    elif choice < 0.4 and len(self.allowed.get(key, ())) == 1:
                        self.check(s3, key)
                    else:
                        self.put(s3, key, int(2 ** random.uniform(6, 21)))
                except (BotoCoreError, ClientError) as error:
                    errors.append(error)
                    stop.wait(0.05)

        with ThreadPoolExecutor(writers) as pool:
            running = [pool.submit(write, writer) for writer in range(writers)]
            limit.start()
            try:
                yield errors
            finally:
                stop.set()
                limit.cancel()
        for writer in running:
            writer.result()

    def _change(self, key: str, state: str, request: Callable[[], object]) -> None:
        self.allowed.setdefault(key, {ABSENT}).add(state)
        request()
        self.allowed[key] = {state}
        self.acknowledged += 1
