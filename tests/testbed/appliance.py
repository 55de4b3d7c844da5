"""Appliance images, and QEMU machines that boot them. No guest can reach beyond the machines of its own test."""

import json
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .clients import Account, boto_client
from .node import BINARY, HOST, Argument
from .ports import Port
from .util import MIB, wait_until

APPLIANCE = Path(os.environ.get("BALLAST_APPLIANCE_BIN") or BINARY.with_name("ballast-appliance"))
FIRMWARE = Path("/usr/share/OVMF")
BOOT_DISK_SIZE = "6G"
PATIENCE_S = 900
"""Only ends a hung test: an emulated CPU on a busy host is very slow."""


def run(*command: Argument, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
    options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
    done = subprocess.run(command, capture_output=True, text=True, timeout=6 * PATIENCE_S, check=False, **options)
    assert done.returncode == 0 or not check, f"{command} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def build_image(path: Path, *flags: Argument, node: Path = BINARY) -> Path:
    run(APPLIANCE, "build", "--output", path, "--node-binary", node, *flags)
    return path


def make_volume(path: Path, config: str) -> Path:
    """A FAT volume that holds a configuration file. If it exists, the file is replaced in place."""
    if not path.exists():
        run("mkfs.vfat", "-C", "-n", "BALLASTCONF", path, "2048")
    run("mcopy", "-o", "-i", path, "-", "::ballast.toml", input=config)
    return path


@dataclass(frozen=True)
class Drive:
    """An NVMe drive. Its serial number is the name of its file."""

    path: Path
    sector_bytes: int = 512

    @classmethod
    def blank(cls, path: Path, size_bytes: int = 256 * MIB, sector_bytes: int = 512) -> Self:
        with path.open("wb") as file:
            file.truncate(size_bytes)
        return cls(path, sector_bytes)

    def is_unwritten(self) -> bool:
        return self.path.stat().st_blocks == 0

    def backend(self) -> dict[str, Any]:
        return {"driver": "file", "node-name": self.path.name, "filename": str(self.path), "discard": "unmap"}

    def device(self) -> dict[str, Any]:
        sectors = {"logical_block_size": self.sector_bytes, "physical_block_size": self.sector_bytes}
        return {"driver": "nvme", "drive": self.path.name, "serial": self.path.name, **sectors}


class Machine:
    """`drives`, `config` (passed by the hypervisor), `volume`, `boot_bus` and `extra` may be changed between starts."""

    def __init__(
        self,
        directory: Path,
        image: Path,
        *,
        drives: Sequence[Drive] = (),
        config: str | None = None,
        volume: Path | None = None,
        boot_bus: str | None = "virtio",
        secure_boot: bool = False,
        extra: Sequence[str] = (),
    ) -> None:
        """`boot_bus` is virtio, usb, or None to leave the disk with the image out. `extra` is arguments of QEMU."""
        directory.mkdir(parents=True)
        self.directory, self.boot_disk, self._log = directory, directory / "boot.qcow2", directory / "console"
        self.drives, self.config, self.volume, self.boot_bus = list(drives), config, volume, boot_bus
        self.extra, self._secure_boot = list(extra), secure_boot
        run("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", image, self.boot_disk, BOOT_DISK_SIZE)
        shutil.copy(FIRMWARE / f"OVMF_VARS_4M{'.snakeoil' if secure_boot else ''}.fd", directory / "variables")
        self._ports = {guest: Port() for guest in (22, 9000, 9001, 9443)}
        self._monitor = Port()
        self.authority = directory / "tls-ca.pem"
        self._process: subprocess.Popen[bytes] | None = None
        self._read_chars = 0
        self._log.touch()

    def port(self, guest_port: int) -> int:
        return self._ports[guest_port].number

    def _arguments(self) -> list[str]:
        forwards = ",".join(f"hostfwd=tcp:{HOST}:{self.port(guest)}-:{guest}" for guest in self._ports)
        code = FIRMWARE / f"OVMF_CODE_4M{'.secboot' if self._secure_boot else ''}.fd"
        options = [
            ("-machine", f"q35,smm={'on' if self._secure_boot else 'off'}"),
            ("-accel", "tcg"),
            # These features only slow the emulation down.
            ("-cpu", "max,la57=off,erms=off,pku=off,svm=off"),
            ("-m", "1536"),
            ("-display", "none"),
            ("-serial", "stdio"),
            ("-qmp", f"tcp:{HOST}:{self._monitor.number},server=on,wait=off"),
            ("-drive", f"if=pflash,format=raw,readonly=on,file={code}"),
            ("-drive", f"if=pflash,format=raw,file={self.directory / 'variables'}"),
            ("-netdev", f"user,id=user,restrict=on,ipv6=off,{forwards}"),
            ("-device", "virtio-net-pci,netdev=user,mac=52:54:00:00:00:01,romfile="),
            ("-device", "virtio-rng-pci"),
            ("-device", "pcie-root-port,id=bay,chassis=1"),
        ]
        if self.boot_bus:
            options.append(("-drive", f"if=none,id=boot,format=qcow2,file={self.boot_disk}"))
        if self.boot_bus == "usb":
            options += [("-device", "qemu-xhci"), ("-device", "usb-storage,drive=boot,removable=on")]
        elif self.boot_bus:
            options.append(("-device", "virtio-blk-pci,drive=boot,bootindex=0"))
        for drive in self.drives:
            options += [("-blockdev", json.dumps(drive.backend())), ("-device", json.dumps(drive.device()))]
        if self.volume:
            options.append(("-drive", f"if=virtio,format=raw,file={self.volume}"))
        if self.config is not None:
            (path := self.directory / "ballast.toml").write_text(self.config)
            options.append(("-fw_cfg", f"name=opt/io.systemd.credentials/ballast.toml,file={path}"))
        return ["-nodefaults", *(word for option in options for word in option), *self.extra]

    def start(self) -> Self:
        assert self._process is None, "the machine is already running"
        self._read_chars = len(self.console())
        command = ["setpriv", "--pdeathsig", "KILL", "qemu-system-x86_64", *self._arguments()]
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, bufsize=0)
        return self

    def cut_power(self) -> None:
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def close(self) -> None:
        self.cut_power()
        print(f"console of {self.directory.name}:\n{self.console()[-12_000:]}")
        for port in (*self._ports.values(), self._monitor):
            port.release()
        shutil.rmtree(self.directory)

    def console(self) -> str:
        """All that the serial port has shown, over every start."""
        return self._log.read_bytes().decode("ascii", "replace").replace("\r", "")

    def expect(self, pattern: str) -> re.Match[str]:
        """Waits for the console to show something, after what was last expected."""

        def search() -> re.Match[str] | None:
            is_running = self._process is not None and self._process.poll() is None
            unread = self.console()[self._read_chars :]
            found = re.search(pattern, unread, re.DOTALL)
            assert found or is_running, f"QEMU ended before the console showed {pattern!r}"
            assert found or not re.search(r"Ballast (has stopped|cannot start).*\n", unread), "the machine gave up"
            return found

        found = wait_until(search, f"the console to show {pattern!r}", PATIENCE_S)
        self._read_chars += found.end()
        return found

    def type(self, line: str) -> None:
        assert self._process and self._process.stdin
        self._process.stdin.write(f"{line}\n".encode())

    def wait_serving(self) -> str:
        """Returns what the console showed up to the end of the banner, and takes the credentials from it."""
        shown = self.expect(r"\A.*?is serving on.*?Health: \w+\n")[0]
        if authority := re.search(r"-----BEGIN CERT.*?END CERTIFICATE-----", shown, re.DOTALL):
            self.authority.write_text(authority[0])
        exported = dict(re.findall(r"export (\w+)=(\S+)", shown))
        if "AWS_ACCESS_KEY_ID" in exported:
            self.root = Account(exported["AWS_ACCESS_KEY_ID"], exported["AWS_SECRET_ACCESS_KEY"])
        if "BALLAST_ADMIN_TOKEN" in exported:
            self.admin_token = exported["BALLAST_ADMIN_TOKEN"]
        return shown

    def monitor(self, command: str, arguments: dict[str, Any] | None = None) -> None:
        with socket.create_connection((HOST, self._monitor.number), PATIENCE_S) as link, link.makefile("rw") as stream:
            for name, given in (("qmp_capabilities", None), (command, arguments)):
                print(json.dumps({"execute": name, "arguments": given or {}}), file=stream, flush=True)
                reply = next(reply for reply in map(json.loads, stream) if "return" in reply or "error" in reply)
                assert "return" in reply, reply

    def plug_in(self, drive: Drive) -> None:
        """There is one bay for each start."""
        self.monitor("blockdev-add", drive.backend())
        self.monitor("device_add", drive.device() | {"bus": "bay"})
        self.drives.append(drive)

    def s3(self, account: Account | None = None, *, tls: bool = False) -> Any:
        endpoint = f"https://{HOST}:{self.port(9443)}" if tls else f"http://{HOST}:{self.port(9000)}"
        return boto_client(endpoint, account or self.root, self.authority, read_timeout=PATIENCE_S)

    def admin(self, *args: Argument, check: bool = True) -> subprocess.CompletedProcess[str]:
        where: list[Argument] = ["--endpoint", f"https://{HOST}:{self.port(9001)}", "--ca-cert", self.authority]
        return run(BINARY, "admin", *where, *args, env={"BALLAST_ADMIN_TOKEN": self.admin_token}, check=check)

    def status(self) -> Any:
        return json.loads(self.admin("status", "--json").stdout)

    def releases(self) -> Any:
        """Of every node of its cluster."""
        return json.loads(self.admin("upgrade", "status", "--json").stdout)["nodes"]

    def upgrade(self, bundle: Path, check: bool = True) -> subprocess.CompletedProcess[str]:
        """Taking in the bundle can starve an emulated node into a moment of bad health, which refuses the start."""
        for _ in range(3):
            self.wait_healthy()
            done = self.admin("upgrade", "start", bundle, "--wait", "--yes", check=False)
            if "nothing was changed: the cluster is not healthy" not in done.stderr:
                break
        assert done.returncode == 0 or not check, done.stderr
        return done

    def wait_healthy(self) -> Any:
        """Returns the status."""
        return wait_until(lambda: (status := self.status())["health"] == "ok" and status, "health", PATIENCE_S)


class Operator:
    """Someone with an SSH key. A machine's host key is learnt at the first contact, and must then stay the same."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir()
        self._key, self._config = directory / "key", directory / "config"
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "operator", "-f", self._key)
        self.config_line = f'ssh_keys = ["{self._key.with_suffix(".pub").read_text().strip()}"]\n'
        settings = [f"IdentityFile {self._key}", "IdentitiesOnly yes", "IdentityAgent none", "BatchMode yes"]
        settings += [f"UserKnownHostsFile {directory / 'known'}", "StrictHostKeyChecking accept-new", "LogLevel ERROR"]
        self._config.write_text("\n".join(settings))

    def ssh(self, machine: Machine, command: str, **options: Any) -> subprocess.CompletedProcess[str]:
        return run("ssh", "-F", self._config, f"ssh://root@{HOST}:{machine.port(22)}", command, **options)
