"""The newcomer's first minutes, and starts that must end in one line with the cause and the cure."""

import hashlib
import re
import socket
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from testbed import KIB, MIB, Ledger, ballast, random_bytes, wait_until, without_io_uring
from testbed.node import BINARY


def assert_one_line(message: str, *words: str | Path) -> None:
    assert message.count("\n") == 1, message
    for word in words:
        assert str(word) in message


def digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


@pytest.mark.root
def test_a_newcomer_serves_pastes_one_line_and_copies_a_directory(tmp_path):
    """With no flag at all. It gets the default ports from a network namespace, and a small disk from a small mount."""
    home, files = tmp_path / "home", tmp_path / "files"
    home.mkdir()
    (files / "nested").mkdir(parents=True)
    (files / "small").write_bytes(random_bytes(KIB))
    (files / "nested" / "large").write_bytes(random_bytes(9 * MIB))
    subprocess.run(["mkfs.ext4", "-q", tmp_path / "volume", "2G"], check=True, capture_output=True)
    output = tmp_path / "output"
    serve = 'ip link set lo up && mount -o loop ../volume . && cd "$PWD" && exec "$0" serve'

    def run(commands: str) -> str:
        """Starts the node, pastes the line that it prints into a shell, and runs the commands there."""
        with output.open("w") as log:
            command = ["unshare", "--net", "--mount", "sh", "-c", serve, BINARY]
            node = subprocess.Popen(command, cwd=home, stdout=log, stderr=log)
        try:
            printed = re.compile(r"^.*AWS_ENDPOINT_URL=http://127\.0\.0\.1:9000$", re.MULTILINE)
            wait_until(lambda: node.poll() is not None or printed.search(output.read_text()), "the line to paste")
            line = printed.search(output.read_text())
            assert line, output.read_text()
            shell = ["nsenter", f"--target={node.pid}", "--net", "--mount", "--wd", "bash", "-ec"]
            subprocess.run([*shell, f"{line[0]}\n{commands}", BINARY], check=True)
            node.terminate()
            assert node.wait(timeout=60) == 0, output.read_text()
        finally:
            node.kill()
            node.wait()
        return output.read_text()

    first = run(f"aws s3 mb s3://hello; aws s3 cp --recursive {files} s3://hello; $0 admin status")
    second = run(f"aws s3 cp --recursive s3://hello {tmp_path}/back; diff -r {files} {tmp_path}/back")
    secret = re.search(r"AWS_SECRET_ACCESS_KEY=(\S{20,})", first)[1]
    assert secret not in second, "the keys are shown once"
    (tmp_path / "volume").unlink()


def test_secrets_are_private_and_there_is_no_default_password(make_node):
    unset = {"BALLAST_ROOT_ACCESS_KEY": "", "BALLAST_ROOT_SECRET_KEY": ""}
    secrets = set()
    for node in (make_node(env=unset), make_node(env=unset)):
        secret = wait_until(lambda n=node: re.search(r"AWS_SECRET_ACCESS_KEY=(\S{20,})", n.log()), "the keys")[1]
        secrets.add(secret)
        holders = [path for path in node.data_dir.iterdir() if path.is_file() and secret.encode() in path.read_bytes()]
        assert holders
        for path in [node.data_dir, *holders, *node.disks]:
            assert not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO), path
    assert len(secrets) == 2


def test_https_without_a_certificate_makes_one_that_the_cli_can_trust(make_node):
    node = make_node(own_certificate=True)
    hint = wait_until(lambda: re.search(r"AWS_CA_BUNDLE=([^\s)]+)", node.log()), "the hint")
    assert hint[1] == str(node.certificate)
    trusted, bucket = node.certificate.read_bytes(), node.make_bucket()
    node.restart()
    assert node.certificate.read_bytes() == trusted
    assert bucket in node.aws("s3", "ls", tls=True).decode()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--lissen", "x"], ["--lissen", "--listen"]),
        (["--listen", "9000"], ["--listen", "127.0.0.1:9000"]),
        (["--cores", "3-1"], ["--cores", "0-3"]),
        (["--cores", "1000"], ["1000", "choose among"]),
        (["--protection", "raid5"], ["--protection", "ec:"]),
        (["--disk", "disk:8G"], ["--disk", "8GiB"]),
        (["--disk", "disk:1MiB"], ["--disk", "64MiB"]),
        (["--tls-cert", "cert.pem"], ["--tls-key"]),
        (["--config", "absent.toml"], ["absent.toml"]),
    ],
    ids=lambda value: " ".join(value),
)
def test_a_bad_flag(tmp_path, flags, words):
    done = ballast("serve", *flags, check=False, cwd=tmp_path)
    assert done.returncode > 0
    assert_one_line(done.stderr, *words)
    assert not list(tmp_path.iterdir()), "a refused start leaves nothing behind"


def test_a_mistake_in_the_configuration_file(make_node):
    node = make_node(config='[http]\nidle_timeuot = "5s"\n', start=False)
    assert_one_line(node.start_refused(), "line 2", "idle_timeuot", "idle_timeout")


@pytest.mark.parametrize(
    ("port", "flag"),
    [
        ("port", "--listen"),
        ("tls_port", "--tls-listen"),
        ("admin_port", "--admin-listen"),
        ("peer_port", "--peer-listen"),
    ],
)
def test_a_busy_port(make_node, port, flag):
    node = make_node(start=False)
    # Another node's sockets have SO_REUSEPORT too, and sharing a port with one would split its clients.
    with socket.create_server(("127.0.0.1", getattr(node, port)), reuse_port=True):
        assert_one_line(node.start_refused(), str(getattr(node, port)), flag, "in use")


def test_a_data_directory_or_a_disk_that_another_node_is_using(make_node, node):
    twin = make_node(start=False)
    twin.data_dir = node.data_dir
    assert_one_line(twin.start_refused(), "another node", "--data-dir")
    assert_one_line(make_node(disks=node.disks, start=False).start_refused(), node.disks[0], "in use")
    assert node.status()["health"] == "ok"


def test_a_disk_that_does_not_exist(make_node, tmp_path):
    node = make_node(disks=0, flags=["--disk", str(tmp_path / "typo")], start=False)
    assert_one_line(node.start_refused(), tmp_path / "typo", "does not exist")


@pytest.mark.parametrize("contents", ["ext4", "another Ballast cluster"])
def test_a_foreign_disk_is_untouched_until_it_is_formatted_by_force(make_node, make_loop_device, contents):
    device = make_loop_device(64 * MIB)
    if contents == "ext4":
        subprocess.run(["mkfs.ext4", "-q", device], check=True)
    else:
        make_node(disks=[device]).stop()
    before, node = digest(device.path), make_node(disks=[device], start=False)

    assert_one_line(node.start_refused(), device.path, contents.removesuffix("4"), "ballast disk format --force")
    assert ballast("disk", "format", device, check=False).returncode > 0
    assert digest(device.path) == before

    ballast("disk", "format", "--force", device)
    ledger = Ledger(node.start().make_bucket())
    ledger.put(node.s3(), "key", MIB)
    ledger.check_all(node.s3())


def test_blocked_io_uring(make_node):
    node = make_node(wrapper=[sys.executable, "-P", without_io_uring.__file__], start=False)
    assert_one_line(node.start_refused(), "io_uring", "seccomp")


def test_too_little_locked_memory(make_node):
    node = make_node(wrapper=["prlimit", "--memlock=65536"], start=False)
    assert_one_line(node.start_refused(), "locked-memory", "ulimit -l")


def test_the_admin_command_says_when_no_node_runs(node):
    node.kill()
    done = node.admin("status", check=False)
    assert done.returncode > 0
    assert_one_line(done.stderr, node.data_dir, "ballast serve")
