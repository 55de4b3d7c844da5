"""boto3 and the AWS CLI with their default settings, cut off from the user's own AWS configuration."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

REGION = "us-east-1"
_session_lock = Lock()


@dataclass(frozen=True)
class Account:
    access_key: str
    secret_key: str
    account_id: str = ""
    name: str = ""


def isolate_environment() -> None:
    """No test may read the user's credentials, use their proxy or ask an instance metadata service."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "BALLAST_ROOT_")):
            del os.environ[name]
    os.environ.update(
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_DEFAULT_REGION=REGION,
        NO_PROXY="*",
        no_proxy="*",
        PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin",
    )


@cache
def _session() -> Any:
    return boto3.Session()


def boto_client(endpoint: str, account: Account, certificate: Path, **config: Any) -> Any:
    with _session_lock:
        return _session().client(
            "s3",
            endpoint_url=endpoint,
            aws_access_key_id=account.access_key,
            aws_secret_access_key=account.secret_key,
            verify=str(certificate),
            config=Config(**config),
        )


def run_aws_cli(endpoint: str, account: Account, certificate: Path, *args: str | Path, stdin: bytes = b"") -> bytes:
    """Returns what the CLI prints. Its failure is an AssertionError that holds its message."""
    settings = {
        "AWS_ACCESS_KEY_ID": account.access_key,
        "AWS_SECRET_ACCESS_KEY": account.secret_key,
        "AWS_CA_BUNDLE": str(certificate),
        "BOTO_DISABLE_CRT": "false",
    }
    command = ["aws", "--endpoint-url", endpoint, *map(str, args)]
    done = subprocess.run(command, env=os.environ | settings, input=stdin, capture_output=True, check=False)
    assert done.returncode == 0, f"{' '.join(command)} exited with {done.returncode}: {done.stderr.decode()}"
    return done.stdout


@contextmanager
def refused(status: int, code: str | None = None) -> Iterator[dict[str, Any]]:
    """Expects the boto3 call inside to get this S3 error. Afterwards the dict holds the whole reply."""
    reply: dict[str, Any] = {}
    try:
        yield reply
    except ClientError as error:
        reply.update(error.response)
        got = reply["ResponseMetadata"]["HTTPStatusCode"], reply["Error"].get("Code")
        assert got == (status, code or got[1]), f"expected {status} {code}, got {got[0]}: {error}"
    else:
        raise AssertionError(f"expected {status} {code}, but the call succeeded")
