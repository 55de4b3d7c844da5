"""One `ballast serve` process, with its own directory, ports and log."""

import json
import os
import re
import secrets
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from .clients import Account, boto_client, run_aws_cli
from .network import Machine
from .ports import Port
from .raw import RawClient, Request
from .util import KIB, unique_name, wait_until

REPOSITORY = Path(__file__).resolve().parents[2]
BINARY = Path(
    os.environ.get("BALLAST_BIN") or REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/ballast"
)
PANIC = re.compile(r"^.*panicked at.*(\n.*){0,3}", re.MULTILINE)
HOST = "127.0.0.1"
SMALL_PAGES = {"MIMALLOC_ALLOW_THP": "0"}
"""For a node whose memory is compared. With huge pages, each thread's heap grows in steps of 2 MiB, used or not."""
MACHINE_PORTS = (9000, 9443, 9001, 9002)
"""For S3, S3 over TLS, admin and peers, on a machine of the node's own."""
Argument = str | os.PathLike[str]


def ballast(
    *args: Argument, check: bool = True, wrapper: Sequence[str] = (), **options: Any
) -> subprocess.CompletedProcess[str]:
    """Runs the binary to its end. A panic fails the test even with `check` off."""
    done = subprocess.run(
        [*wrapper, BINARY, *args], capture_output=True, text=True, timeout=240, check=False, **options
    )
    command = " ".join(["ballast", *(os.fspath(arg) for arg in args)])
    assert not PANIC.search(done.stderr), f"{command} panicked:\n{done.stderr}"
    assert done.returncode == 0 or not check, f"{command} exited with {done.returncode}:\n{done.stderr}"
    return done


class Node:
    """`disks`, `flags`, `config`, `env` and `wrapper` may be changed between starts."""

    open_nodes: ClassVar[list["Node"]] = []
    """Every node not yet closed, so that a failed test can show their logs."""

    def __init__(
        self,
        directory: Path,
        *,
        disks: int | Sequence[Argument] = 1,
        disk_size: str = "512MiB",
        flags: Sequence[str] = (),
        config: str = "",
        env: Mapping[str, str] | None = None,
        cpus: Sequence[int] | None = None,
        root: Account | None = None,
        wrapper: Sequence[str] = (),
        own_certificate: bool = False,
        machine: Machine | None = None,
    ) -> None:
        """`disks` is a count of new files, or paths. `config` is TOML. `wrapper` is a command that execs the node."""
        directory.mkdir(parents=True)
        self.directory, self.data_dir, self.log_path = directory, directory / "data", directory / "log"
        paths = [directory / f"disk-{n}" for n in range(disks)] if isinstance(disks, int) else disks
        self.disks, self.disk_size = [Path(path) for path in paths], disk_size
        self.flags, self.config, self.env, self.wrapper = list(flags), config, dict(env or {}), list(wrapper)
        self.cpus = list(cpus or sorted(os.sched_getaffinity(0))[:2])
        self.root = root or Account(f"TEST{secrets.token_hex(8).upper()}", secrets.token_hex(20))
        self.machine, self.host = machine, machine.address if machine else HOST
        self._on_machine = machine.wrapper if machine else []
        self._ports = [] if machine else [Port() for _ in MACHINE_PORTS]
        numbers = [port.number for port in self._ports] or MACHINE_PORTS
        self.port, self.tls_port, self.admin_port, self.peer_port = numbers
        self.endpoint, self.tls_endpoint = f"http://{self.host}:{self.port}", f"https://{self.host}:{self.tls_port}"
        self.admin_endpoint = f"http://{self.host}:{self.admin_port}"
        self.certificate = self.data_dir / "tls-ca.pem" if own_certificate else directory / "cert.pem"
        self._tls_flags = [] if own_certificate else _make_certificate(self.certificate, directory / "key.pem")
        self.log_path.touch()
        self._process: subprocess.Popen[bytes] | None = None
        self._checked_log_chars = 0
        Node.open_nodes.append(self)

    def arguments(self) -> list[str]:
        """The arguments of `ballast`, from `serve` on."""
        arguments = ["serve", "--data-dir", str(self.data_dir), "--cores", ",".join(map(str, self.cpus))]
        arguments += ["--listen", f"{self.host}:{self.port}", "--tls-listen", f"{self.host}:{self.tls_port}"]
        arguments += [
            "--admin-listen",
            f"{self.host}:{self.admin_port}",
            "--peer-listen",
            f"{self.host}:{self.peer_port}",
        ]
        for disk in self.disks:
            arguments += ["--disk", str(disk) if disk.is_relative_to("/dev") else f"{disk}:{self.disk_size}"]
        if self.config:
            (self.directory / "config.toml").write_text(self.config)
            arguments += ["--config", str(self.directory / "config.toml")]
        return arguments + self._tls_flags + self.flags

    def start(self, wait: bool = True) -> Self:
        assert self._process is None, "the node is already running"
        keys = {"BALLAST_ROOT_ACCESS_KEY": self.root.access_key, "BALLAST_ROOT_SECRET_KEY": self.root.secret_key}
        command = [*self._on_machine, *self.wrapper, str(BINARY), *self.arguments()]
        with self.log_path.open("ab") as log:
            environment = os.environ | keys | self.env
            self._process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        if wait:
            self.wait_ready()
        return self

    def start_refused(self) -> str:
        """Starts a node that must refuse to run, and returns what it said."""
        already = len(self.log())
        process = self.start(wait=False)._running()
        wait_until(lambda: process.poll() is not None, "the node to refuse to start")
        self._process = None
        assert process.returncode > 0, f"the node ended with status {process.returncode}"
        return self.log()[already:]

    def is_ready(self) -> bool:
        try:
            return self.raw().send(Request("OPTIONS", "/", {"host": self.host})).status == 200
        except OSError:
            return False

    def wait_ready(self) -> None:
        def ready() -> bool:
            self.check()
            return self.is_ready()

        wait_until(ready, f"{self.directory.name} to serve")

    def stop(self) -> None:
        """SIGTERM, after which the node must exit with 0."""
        self.send_signal(signal.SIGTERM)
        assert (status := self.wait_exit()) == 0, f"after SIGTERM the node exited with {status}"

    def kill(self) -> None:
        """SIGKILL."""
        self.send_signal(signal.SIGKILL)
        self.wait_exit()

    def restart(self) -> None:
        self.stop()
        self.start()

    def send_signal(self, number: signal.Signals) -> None:
        self.check()
        self._running().send_signal(number)

    def wait_exit(self) -> int:
        status = self._running().wait(timeout=90)
        self._process = None
        return status

    @property
    def is_running(self) -> bool:
        return self._process is not None

    @property
    def pid(self) -> int:
        return self._running().pid

    def memory_bytes(self, field: str = "VmRSS") -> int:
        """A figure of /proc/PID/status: VmRSS is resident memory now, and VmHWM its peak."""
        return int(Path(f"/proc/{self.pid}/status").read_text().partition(f"{field}:")[2].split()[0]) * KIB

    def log(self) -> str:
        """Standard output and error of every start so far."""
        return self.log_path.read_text(errors="replace")

    def check(self) -> None:
        """Fails if the node has panicked since the last check, or has ended unasked."""
        log = self.log()
        panic = PANIC.search(log, self._checked_log_chars)
        self._checked_log_chars = log.rfind("\n") + 1
        assert not panic, f"{self.directory.name} panicked:\n{panic[0]}"
        if self._process and self._process.poll() is not None:
            status = self.wait_exit()
            raise AssertionError(f"{self.directory.name} ended by itself with status {status}:\n{log[-2000:]}")

    def close(self) -> None:
        try:
            self.check()
        finally:
            if self._process:
                self._process.kill()
                self._process.wait()
            Node.open_nodes.remove(self)
            for port in self._ports:
                port.release()
            shutil.rmtree(self.directory)

    def s3(self, account: Account | None = None, *, tls: bool = False, retry: bool = False, **config: Any) -> Any:
        """A boto3 client. Retries would hide a server's errors, so they are off unless asked for."""
        if not retry:
            config.setdefault("retries", {"total_max_attempts": 1})
        return boto_client(self._url(tls), account or self.root, self.certificate, **config)

    def aws(self, *args: str | Path, account: Account | None = None, tls: bool = False, stdin: bytes = b"") -> bytes:
        """Runs the AWS CLI against this node, and returns what it prints."""
        return run_aws_cli(self._url(tls), account or self.root, self.certificate, *args, stdin=stdin)

    def raw(self, account: Account | None = None, *, tls: bool = False) -> RawClient:
        port, certificate = (self.tls_port, self.certificate) if tls else (self.port, None)
        return RawClient(self.host, port, account or self.root, certificate)

    def make_bucket(self, account: Account | None = None, **options: Any) -> str:
        name = unique_name()
        self.s3(account).create_bucket(Bucket=name, **options)
        return name

    def admin(self, *args: Argument, check: bool = True) -> subprocess.CompletedProcess[str]:
        return ballast("admin", "--data-dir", self.data_dir, *args, check=check, wrapper=self._on_machine)

    def admin_json(self, *args: Argument) -> Any:
        return json.loads(self.admin(*args, "--json").stdout)

    def status(self) -> Any:
        return self.admin_json("status")

    def wait_health(self, health: str = "ok", timeout_s: float = 120) -> None:
        wait_until(lambda: self.status()["health"] == health, f"health to be {health}", timeout_s)

    def create_tenant(self, name: str | None = None) -> Account:
        made = self.admin_json("tenant", "create", name or unique_name("tenant"))
        return Account(made["access_key"], made["secret_key"], made["account_id"], made["name"])

    def _url(self, tls: bool) -> str:
        return self.tls_endpoint if tls else self.endpoint

    def _running(self) -> subprocess.Popen[bytes]:
        assert self._process, "the node is not running"
        return self._process


def _make_certificate(certificate: Path, key: Path) -> list[str]:
    """Returns the flags that have a node use it."""
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-subj", "/CN=localhost", "-addext", f"subjectAltName=DNS:localhost,IP:{HOST}"]
    command += ["-addext", "basicConstraints=critical,CA:FALSE", "-keyout", str(key), "-out", str(certificate)]
    subprocess.run(command, check=True, capture_output=True)
    return ["--tls-cert", str(certificate), "--tls-key", str(key)]
