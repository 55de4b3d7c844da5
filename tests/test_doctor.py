"""`ballast doctor` names what would stop a start, gives the cure, and changes nothing."""

import json
import subprocess
import sys

import pytest

from testbed import MIB, ballast, without_io_uring

CHECKS = ["kernel", "io_uring", "memlock", "open files", "cpu", "cores", "clock", "clock source", "data directory"]


def doctor(*args, **options):
    done = ballast("doctor", "--json", *args, check=False, **options)
    findings = json.loads(done.stdout)
    assert done.returncode == any(finding["verdict"] == "failed" for finding in findings)
    assert all((finding["verdict"] == "ok") == (not finding["cure"]) for finding in findings)
    return findings


def failures(findings):
    return [(it["check"], f"{it['found']}: {it['cure']}") for it in findings if it["verdict"] == "failed"]


def test_a_machine_that_can_serve_passes_and_is_left_as_it_was(tmp_path):
    flags = ["--data-dir", tmp_path / "new/data", "--disk", f"{tmp_path}/disk:64MiB"]
    findings = doctor(*flags)
    assert [finding["check"] for finding in findings] == [*CHECKS, "disk"]
    assert failures(findings) == []
    assert f"{tmp_path}/disk will be made" in ballast("doctor", *flags).stdout
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("wrapper", "flags", "check", "cure"),
    [
        ([sys.executable, "-P", without_io_uring.__file__], [], "io_uring", "seccomp"),
        (["prlimit", "--memlock=65536"], [], "memlock", "ulimit -l"),
        ([], ["--cores", "1000"], "cores", "choose among"),
        ([], ["--disk", "/dev/no-such-disk"], "disk", "check its path"),
        ([], ["--disk", "huge:100000TiB"], "disk", "smaller size"),
    ],
    ids=["io_uring", "memlock", "cores", "missing disk", "no room"],
)
def test_a_fault_fails_its_own_check_with_the_cure(tmp_path, wrapper, flags, check, cure):
    [(failed, said)] = failures(doctor(*flags, wrapper=wrapper, cwd=tmp_path))
    assert (failed, cure in said) == (check, True), said
    assert "Cure: " in ballast("doctor", *flags, wrapper=wrapper, cwd=tmp_path, check=False).stdout


def test_disks_are_told_apart_by_what_they_hold(make_node, tmp_path):
    node, other = make_node(disk_size="64MiB"), make_node(disk_size="64MiB")
    blank, foreign = tmp_path / "blank", tmp_path / "foreign"
    blank.write_bytes(bytes(64 * MIB))
    subprocess.run(["mkfs.ext4", "-q", foreign, "64M"], check=True, capture_output=True)

    def disks(*paths):
        findings = doctor("--data-dir", node.data_dir, *(f"--disk={path}" for path in paths))
        return [(it["verdict"], it["found"].split(" ", 1)[1]) for it in findings if it["check"] == "disk"]

    assert disks(*node.disks, *other.disks) == [("ok", "is in use by the running node"), ("failed", "is in use")]
    cluster = other.status()["cluster"]
    node.stop()
    other.stop()
    assert disks() == [("ok", "64.0 MiB, is disk 1 of this cluster")]
    assert disks(blank, foreign, *other.disks) == [
        ("ok", "64.0 MiB, is blank"),
        ("failed", "holds an ext2, ext3 or ext4 file system"),
        ("failed", f"belongs to another Ballast cluster ({cluster})"),
    ]


@pytest.mark.root
def test_without_sysfs_the_doctor_and_a_start_give_the_same_cure(make_node):
    wrapper = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /sys && exec "$0" "$@"']
    node = make_node(wrapper=wrapper, start=False)
    [(_, said)] = failures(doctor("--data-dir", node.data_dir, wrapper=wrapper))
    assert "mount sysfs" in said
    assert said in node.start_refused()


@pytest.mark.root
def test_a_data_directory_in_memory_fails(tmp_path):
    wrapper = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs tmpfs {tmp_path} && exec "$0" "$@"']
    [(check, said)] = failures(doctor("--data-dir", tmp_path / "data", wrapper=wrapper))
    assert (check, "ext4 or XFS" in said) == ("data directory", True)
