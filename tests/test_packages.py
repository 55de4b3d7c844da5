"""The Debian package and `cargo install`, away from the checkout. The package goes only into a Debian made for it."""

import configparser
import os
import platform
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests

from testbed import MIB, Account, random_bytes, wait_until
from testbed.clients import boto_client
from testbed.node import BINARY, REPOSITORY

ENDPOINT = "http://127.0.0.1:9000"
"""The default, which is free on a private network."""
GUEST_CHECK = Path(__file__).with_name("package-in-a-guest")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def mount(cleanup, *arguments):
    run("mount", *arguments)
    cleanup.callback(run, "umount", arguments[-1])


def make_debian(directory, cleanup, *packages):
    """A root of the host's release, from the host's mirror, with the package built and copied to /ballast.deb."""
    root, suite = directory / "root", platform.freedesktop_os_release()["VERSION_CODENAME"]
    root.mkdir()
    mount(cleanup, "-t", "tmpfs", "-o", "mode=755", "tmpfs", root)
    sources = run("apt-get", "indextargets", "--no-release-info", "--format", "$(RELEASE) $(REPO_URI)").splitlines()
    mirror = next(line.split()[1] for line in sources if line.split()[0] == suite)
    options = ["--mode=root", "--variant=essential", "--dpkgopt=force-unsafe-io", f"--include={','.join(packages)}"]
    options += [f"--aptopt={line}" for line in run("apt-config", "dump").splitlines() if "::Proxy" in line]
    sources = f"deb {mirror} {suite} main"
    run("unshare", "--mount", "mmdebstrap", *options, suite, root, sources, env=os.environ | {"INITRD": "No"})
    built = run(REPOSITORY / "node/package/build", directory, cwd=directory, env=os.environ | {"BALLAST_BIN": BINARY})
    shutil.copy(built.strip(), root / "ballast.deb")
    return root


@contextmanager
def serving(command, data_dir):
    """Gives a client with the keys that the node made for itself."""

    def is_ready():
        assert process.poll() is None, "the node has ended"
        try:
            return requests.options(ENDPOINT, timeout=60).ok
        except requests.ConnectionError:
            return False

    process = subprocess.Popen(command, cwd=data_dir.parent, stdout=subprocess.DEVNULL)
    try:
        wait_until(is_ready, "the node to serve")
        keys = Account(*re.findall(r"=(\S+)", (data_dir / "root-keys.env").read_text()))
        yield boto_client(ENDPOINT, keys, Path(os.devnull))
        process.terminate()
        assert process.wait(timeout=90) == 0
    finally:
        process.kill()
        process.wait()


def store_and_return(command, data_dir, in_between=lambda: None):
    body = random_bytes(MIB)
    with serving(command, data_dir) as s3:
        s3.create_bucket(Bucket="hello")
        s3.put_object(Bucket="hello", Key="world", Body=body)
        assert "<html" in requests.get("http://127.0.0.1:9001/", timeout=60).text
    in_between()
    with serving(command, data_dir) as s3:
        assert s3.get_object(Bucket="hello", Key="world")["Body"].read() == body


@pytest.mark.root
@pytest.mark.timeout(900)
def test_the_package_stores_and_returns_an_object_across_a_purge(tmp_path, request, cleanup):
    root = make_debian(tmp_path, cleanup, "adduser", "systemd")
    request.getfixturevalue("network")
    enter = f'mount -t proc proc {root}/proc && mount -t sysfs -o ro sysfs {root}/sys && exec chroot {root} "$@"'
    inside = ["unshare", "--mount", "sh", "-c", enter, "sh"]
    run(*inside, "dpkg", "--install", "/ballast.deb")
    assert run(*inside, "dpkg", "--verify", "ballast") == ""
    assert run(*inside, "systemd-analyze", "verify", "ballast.service") == ""
    # Its exposure, in tenths: from 0 to 100, and "OK" below 50.
    run(*inside, "systemd-analyze", "security", "--offline=true", "--threshold=25", "ballast.service")

    # The root is in memory, which is no place for a node's data.
    data_dir = root / "var/lib/ballast"
    run("cp", "--archive", data_dir, tmp_path / "data")
    mount(cleanup, "--bind", tmp_path / "data", data_dir)

    unit = configparser.ConfigParser(interpolation=None)
    unit.read(root / "lib/systemd/system/ballast.service")
    user = unit["Service"]["User"]
    as_user = [*inside, "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", "--no-new-privs"]
    start = shlex.split(unit["Service"]["ExecStart"])
    run(*as_user, *["doctor" if word == "serve" else word for word in start])

    def purge_and_install():
        run(*inside, "dpkg", "--purge", "ballast")
        assert not (root / "usr/bin/ballast").exists()
        run(*inside, "dpkg", "--install", "/ballast.deb")

    store_and_return([*as_user, *start, "--disk", "/var/lib/ballast/disk:64MiB"], data_dir, purge_and_install)
    assert '"operation":"PutObject"' in (root / "var/log/ballast/writes.jsonl").read_text()


@pytest.mark.root
@pytest.mark.soak
@pytest.mark.timeout(3600)
def test_systemd_runs_the_node_in_its_sandbox_on_a_raw_disk(tmp_path, cleanup):
    root = make_debian(tmp_path, cleanup, "adduser", "systemd-sysv", "udev", "curl", "linux-image-cloud-amd64")
    shutil.copy(GUEST_CHECK, root / "check")
    run("mkfs.ext4", "-q", "-d", root, tmp_path / "system", "3G")
    run("truncate", "--size=256M", tmp_path / "disk")
    machine = ["qemu-system-x86_64", "-cpu", "max", "-m", "1024", "-nic", "none", "-nographic", "-no-reboot"]
    for name, device in (("system", "nvme"), ("disk", "virtio-blk-pci")):
        machine += ["-drive", f"file={tmp_path / name},id={name},if=none,format=raw"]
        machine += ["-device", f"{device},drive={name},serial={name}"]
    arguments = "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 systemd.run=/check"
    arguments += " systemd.run_success_action=poweroff systemd.run_failure_action=poweroff"
    screen = run(*machine, "-kernel", next(root.glob("boot/vmlinuz-*")), "-append", arguments, stdin=subprocess.DEVNULL)
    assert "ALL IS WELL" in screen, screen


@pytest.mark.root
@pytest.mark.soak
@pytest.mark.timeout(7200)
def test_cargo_install_from_git_gives_a_node_that_stores_and_returns_an_object(tmp_path, request):
    """It builds what is committed, without optimisation, to be quicker."""
    plain = ["--debug", "--config", 'profile.dev.package."*".opt-level=0']
    install = ["cargo", "install", "--locked", "--git", REPOSITORY.as_uri(), "ballast-node", "--root", tmp_path]
    run(*install, *plain, cwd=tmp_path, env=os.environ | {"CARGO_TARGET_DIR": str(tmp_path / "target")})
    shutil.rmtree(tmp_path / "target")
    request.getfixturevalue("network")
    store_and_return([tmp_path / "bin/ballast", "serve", "--disk", "disk:64MiB"], tmp_path / "ballast-data")
