"""The appliance image, booted in QEMU. The tests that boot it run only with --soak."""

import hashlib
import itertools
import json
import re
import shutil
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from testbed import GIB, MIB, Ledger, wait_until
from testbed.appliance import APPLIANCE, PATIENCE_S, Drive, Machine, Operator, build_image, make_volume, run
from testbed.node import BINARY, HOST
from testbed.ports import Port

pytestmark = [
    pytest.mark.root,
    pytest.mark.timeout(4 * PATIENCE_S),
    pytest.mark.skipif(not APPLIANCE.is_file(), reason=f"needs {APPLIANCE}, or BALLAST_APPLIANCE_BIN"),
]
IMPATIENT = "upgrade.confirm_within_secs = 5\n"
ONE_COPY = "metadata has only one copy"


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    directory = tmp_path_factory.mktemp("images")
    run("openssl", "genpkey", "-algorithm", "ed25519", "-out", directory / "key.pem")
    yield directory
    shutil.rmtree(directory)


@pytest.fixture(scope="module")
def image(workshop):
    return build_image(workshop / "first.img", "--signing-key", workshop / "key.pem")


def build_bundle(workshop, name, **options):
    build_image(workshop / name, "--signing-key", workshop / "key.pem", **options).unlink()
    return workshop / f"{name}.bundle"


@pytest.fixture(scope="module")
def good_bundle(workshop):
    return build_bundle(workshop, "good")


@pytest.fixture(scope="module")
def broken_bundle(workshop):
    """It boots, and its node ends as soon as it starts."""
    return build_bundle(workshop, "broken", node=Path("/bin/true"))


@pytest.fixture
def make_machine(tmp_path, cleanup):
    numbers = itertools.count(1)

    def make(image, **options):
        machine = Machine(tmp_path / f"machine-{next(numbers)}", image, **options)
        cleanup.callback(machine.close)
        return machine

    return make


@pytest.fixture
def blank(tmp_path, cleanup):
    def make(serial, **options):
        cleanup.callback((tmp_path / serial).unlink)
        return Drive.blank(tmp_path / serial, **options)

    return make


@pytest.fixture
def operator(tmp_path):
    return Operator(tmp_path / "operator")


def sha256(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fill(s3, sizes=(0, 4095, 300_000, MIB + 17)):
    s3.create_bucket(Bucket="cargo")
    ledger = Ledger("cargo")
    for size in sizes:
        ledger.put(s3, f"size-{size}", size)
    return ledger


def warns(status, words):
    return any(words in warning for warning in status["warnings"])


@pytest.mark.soak
def test_objects_outlive_a_power_cut_and_shuffled_drives_and_a_used_drive_is_untouched(image, make_machine, blank):
    assert Path(f"{image}.zst").stat().st_size <= 400 * MIB
    used = blank("USED", size_bytes=64 * MIB)
    run("mkfs.ext4", "-q", "-d", Path(__file__).parent / "testbed", used.path)
    before = sha256(used.path)
    machine = make_machine(image, drives=[blank("A"), blank("B", sector_bytes=4096), used, blank("C")]).start()

    shown = machine.wait_serving()
    assert "http://10.0.2.15:9000 https://10.0.2.15:9443" in shown
    assert "USED) holds an ext2, ext3 or ext4 file system, and is left alone" in shown
    first = machine.wait_healthy()
    assert sorted(disk["path"][-2:] for disk in first["disks"]) == ["_A", "_B", "_C"]
    assert warns(first, ONE_COPY)
    with socket.create_connection((HOST, machine.port(22)), PATIENCE_S) as ssh, suppress(ConnectionResetError):
        assert ssh.recv(64) == b"", "SSH answers, and no key was given"
    ledger = fill(machine.s3())
    ledger.put_in_parts(machine.s3(), "multipart")
    ledger.put(machine.s3(tls=True), "last", 250_000)

    machine.cut_power()
    machine.drives.reverse()
    shown_again = machine.start().wait_serving()
    names = [re.search(r"Disk (\w+) .*, A\)", text)[1] for text in (shown, shown_again)]
    assert names[0] != names[1], "the drives kept their names"
    assert machine.root.secret_key not in shown_again
    second = machine.wait_healthy()
    assert (second["cluster"], len(second["disks"])) == (first["cluster"], 3)
    ledger.check_all(machine.s3())
    ledger.check(machine.s3(tls=True), "last")
    machine.cut_power()
    assert sha256(used.path) == before


def cable(end, port, number):
    link = f"socket,id=cable,{end}={HOST}:{port.number}"
    return ["-netdev", link, "-device", f"virtio-net-pci,netdev=cable,mac=52:54:00:00:01:0{number},romfile="]


def member_config(number, operator, more=""):
    return f"""
peer_advertise = "192.0.2.{number}:9002"

[appliance]
hostname = "store-{number}"
{operator.config_line}
{more}

[[appliance.network]]
port = "52:54:00:00:00:01"

[[appliance.network]]
bond = ["52:54:00:00:01:0{number}"]
bond_mode = "active-backup"
vlan = 10
addresses = ["192.0.2.{number}/24"]
"""


@pytest.mark.soak
def test_a_second_machine_joins_and_the_cluster_upgrades_in_turn(
    image, good_bundle, broken_bundle, make_machine, blank, operator, tmp_path, cleanup
):
    port = Port()
    cleanup.callback(port.release)
    one = make_machine(image, drives=[blank("A")], config=member_config(1, operator), extra=cable("listen", port, 1))
    one.start().wait_serving()
    ledger = fill(one.s3())
    config = f'join = "{one.admin("join-token").strip()}"\nsite = "south"\n{member_config(2, operator)}'
    volume = make_volume(tmp_path / "volume", config)
    two = make_machine(image, drives=[blank("B")], volume=volume, extra=cable("connect", port, 2))
    assert "is serving on store-2" in two.start().wait_serving()
    nodes = [(node["address"], node["site"]) for node in two.wait_healthy()["nodes"]]
    assert nodes == [("192.0.2.1:9002", "site-1"), ("192.0.2.2:9002", "south")]
    ledger.check_all(two.s3(one.root))
    assert len({operator.ssh(machine, "cat /etc/machine-id").stdout for machine in (one, two)}) == 2
    assert one.admin_token != two.admin_token
    assert one.authority.read_text() != two.authority.read_text()
    assert len({re.search(r"SSH host key: (.*)", machine.console())[1] for machine in (one, two)}) == 2

    one.wait_healthy()
    untouched = operator.report(one)
    make_volume(volume, member_config(2, operator, IMPATIENT))
    refused = operator.upgrade(broken_bundle, two, one, check=False)
    assert refused.returncode == 1 and "it fell back to" in refused.stderr, refused.stderr
    assert operator.report(one)["boot_id"] == untouched["boot_id"]

    one.wait_healthy()
    two.wait_healthy()
    make_volume(volume, member_config(2, operator))
    operator.upgrade(good_bundle, two, one)
    assert [operator.report(machine)["slot"] for machine in (one, two)] == ["b", "b"]
    ledger.check_all(one.s3())


@pytest.mark.soak
def test_upgrades_are_kept_refused_or_undone(
    image, good_bundle, broken_bundle, make_machine, blank, operator, tmp_path
):
    config = f"[appliance]\n{operator.config_line}"
    volume = make_volume(tmp_path / "volume", config)
    machine = make_machine(image, drives=[blank("A"), blank("B")], volume=volume).start()
    machine.wait_serving()
    ledger = fill(machine.s3())

    def identity():
        status = machine.wait_healthy()
        disks = [(disk["id"], disk["path"]) for disk in status["disks"]]
        return status["cluster"], status["node"], disks, operator.ssh(machine, "hostname").stdout

    before, first = identity(), operator.report(machine)
    tampered = tmp_path / "tampered"
    for offset in (30, good_bundle.stat().st_size // 2):
        contents = bytearray(good_bundle.read_bytes())
        contents[offset] ^= 1
        tampered.write_bytes(contents)
        refused = operator.upgrade(tampered, machine, check=False)
        assert refused.returncode == 1 and "was altered" in refused.stderr, refused.stderr
    tampered.unlink()
    assert operator.report(machine) == first
    operator.ssh(machine, "cmp --bytes=1M /dev/disk/by-partlabel/ballast-root-b /dev/zero")

    operator.upgrade(good_bundle, machine)
    second = operator.report(machine)
    assert (second["slot"], second["confirmed"]) == ("b", True) and second["release"] != first["release"]
    assert identity() == before
    ledger.check_all(machine.s3())
    assert "Ballast" in operator.ssh(machine, "journalctl --unit ballast-setup --grep 'from slot a'").stdout

    with broken_bundle.open("rb") as bundle:
        operator.ssh(machine, "ballast-appliance stage", stdin=bundle)
    machine.expect("is confirmed")
    make_volume(volume, config + IMPATIENT)
    operator.ssh(machine, "systemctl reboot", check=False)
    machine.expect("is starting from slot a")
    machine.expect("did not become healthy.*?Falling back to slot b")
    machine.expect("is starting from slot b")
    machine.wait_serving()
    third = operator.report(machine)
    assert (third["release"], third["confirmed"]) == (second["release"], True) and third["upgrade_failure"]
    assert identity() == before
    ledger.check_all(machine.s3())


@pytest.mark.soak
def test_a_tampered_root_does_not_run(image, make_machine, blank, tmp_path):
    tampered, drive = tmp_path / "tampered.img", blank("A")
    run("cp", "--sparse=always", image, tampered)
    slot_start = json.loads(run("sfdisk", "--json", tampered).stdout)["partitiontable"]["partitions"][1]["start"] * 512
    with tampered.open("r+b") as file:
        # The squashfs's date, which nothing but dm-verity would notice.
        file.seek(slot_start + 8)
        file.write(b"\x01\x02\x03\x04")
    machine = make_machine(tampered, drives=[drive], extra=["-no-reboot"]).start()
    machine.expect("data block 0 is corrupted")
    with pytest.raises(AssertionError, match="QEMU ended"):
        machine.expect("is starting")
    assert drive.is_unwritten()
    tampered.unlink()


@pytest.mark.soak
def test_mistakes_stop_a_new_machine_and_spare_a_running_one(image, make_machine, blank, tmp_path):
    drive = blank("A")
    volume = make_volume(tmp_path / "volume", 'site = "north"\n\n[appliance]\nhost_name = "store"\n')
    machine = make_machine(image, drives=[drive], volume=volume).start()
    machine.expect("ballast.toml on BALLASTCONF, line 4: unknown setting `host_name`")
    machine.cut_power()
    machine.config = '[appliance]\nhostname = "store"\n\n[http]\nidle_timeout = "soon"\n'
    machine.start().expect("ballast.toml from the hypervisor, line 5: ")
    machine.cut_power()
    assert drive.is_unwritten()

    key, certificate = tmp_path / "key.pem", machine.authority
    subject = ["-subj", "/CN=store", "-addext", f"subjectAltName=IP:{HOST}"]
    run("openssl", "req", "-x509", "-nodes", "-newkey", "rsa:2048", *subject, "-keyout", key, "-out", certificate)
    tls = f"[appliance.tls]\ncertificate = '''\n{certificate.read_text()}'''\nkey = '''\n{key.read_text()}'''\n"
    machine.config = f'[appliance]\nhostname = "store"\ndisks.take_new = true\n{tls}'
    machine.start().wait_serving()
    ledger = fill(machine.s3(tls=True))
    machine.plug_in(blank("B"))
    machine.expect("_B: It is now disk")

    machine.cut_power()
    machine.config = None
    machine.drives.append(late := blank("C"))
    shown = machine.start().wait_serving()
    assert "is serving on store" in shown and "refused: ballast.toml on BALLASTCONF, line 4" in shown
    ledger.check_all(machine.s3(tls=True))
    assert late.is_unwritten()


@pytest.mark.soak
def test_metadata_on_a_mirror_outlives_half_of_it_and_the_boot_disk(image, make_machine, blank, operator):
    config = f"""[appliance]
{operator.config_line}
profile = "hdd"
disks = {{ metadata_mirror = ["M1", "M2*"], exclude = ["SPARE"] }}
"""
    halves, spare = [blank(serial, size_bytes=GIB) for serial in ("M1", "M2")], blank("SPARE")
    machine = make_machine(image, drives=[blank("A"), spare, *halves], config=config).start()
    machine.wait_serving()
    ledger = fill(machine.s3())
    status = machine.wait_healthy()
    assert len(status["disks"]) == 1 and not warns(status, ONE_COPY) and spare.is_unwritten()
    assert "[mq-deadline]" in operator.ssh(machine, "cat /sys/block/nvme*/queue/scheduler").stdout
    process = operator.ssh(machine, "cat /proc/$(systemctl show --value -p MainPID ballast)/status").stdout
    assert "Uid:\t900" in process and "NoNewPrivs:\t1" in process and "Seccomp:\t2" in process
    assert operator.ssh(machine, "cat /sys/class/watchdog/watchdog0/state").stdout == "active\n"
    assert int(operator.ssh(machine, "df --output=size -B1 /state").stdout.split()[-1]) > 4 * GIB

    machine.plug_in(offered := blank("B"))
    command = machine.expect(r"To use it: (ballast admin disk add \S+)\n")[1]
    assert offered.is_unwritten()
    operator.ssh(machine, command)
    assert len(machine.wait_healthy()["disks"]) == 2

    machine.cut_power()
    drives = [drive for drive in machine.drives if drive != halves[1]]
    reinstalled = make_machine(image, drives=drives, config=config + "show_keys = true\n").start()
    reinstalled.wait_serving()
    assert warns(reinstalled.status(), ONE_COPY)
    ledger.check_all(reinstalled.s3(machine.root))
    reinstalled.plug_in(blank("M2-NEW", size_bytes=GIB))
    wait_until(lambda: not warns(reinstalled.status(), ONE_COPY), "the mirror to be whole", PATIENCE_S)


@pytest.mark.soak
@pytest.mark.parametrize("chosen_by", ["configuration", "console"])
def test_a_usb_stick_installs_on_an_internal_disk(image, make_machine, blank, chosen_by):
    target, data = blank("SYSTEM", size_bytes=4 * GIB, sector_bytes=4096), blank("A")
    config = '[appliance]\nhostname = "installed"\ninstall_to = "SYSTEM"\n' if chosen_by == "configuration" else None
    machine = make_machine(image, drives=[data, target], boot_bus="usb", config=config)
    if chosen_by == "console":
        run("mkfs.ext4", "-q", target.path)
        name = machine.start().expect(r"(\w+) \([^\n]*SYSTEM\) holds.*Type `install")[1]
        machine.type(f"install {name}")
        machine.expect("Nothing was done")
        machine.type(f"erase {name}")
    else:
        machine.start()
    machine.expect("Installed")
    machine.cut_power()
    assert data.is_unwritten()

    machine.boot_bus = machine.config = None
    shown = machine.start().wait_serving()
    assert "from slot a of nvme" in shown and ("serving on installed" in shown) == (chosen_by == "configuration")
    fill(machine.s3()).check_all(machine.s3())


@pytest.mark.soak
def test_a_signed_image_with_a_baked_configuration_passes_secure_boot(image, make_machine, blank, workshop):
    key, config = workshop / "secure-boot.key", workshop / "baked.toml"
    # The firmware's published test key, which its "snakeoil" variables trust.
    run("openssl", "pkey", "-in", "/usr/share/ovmf/PkKek-1-snakeoil.key", "-passin", "pass:snakeoil", "-out", key)
    config.write_text('[appliance]\nhostname = "baked"\n')
    signing = ["--secure-boot-key", key, "--secure-boot-cert", "/usr/share/ovmf/PkKek-1-snakeoil.pem"]
    signed = build_image(workshop / "signed.img", *signing, "--config", config, "--qcow2")
    listed = run("sha256sum", "--check", f"{signed}.sha256", cwd=workshop).stdout
    assert listed.split() == [
        word for end in ("", ".zst", ".qcow2", ".packages") for word in (f"signed.img{end}:", "OK")
    ]
    run("qemu-img", "compare", signed, f"{signed}.qcow2")
    assert "linux-image-amd64\t" in Path(f"{signed}.packages").read_text()

    unsigned = make_machine(image, secure_boot=True).start()
    unsigned.expect("Access Denied")
    unsigned.cut_power()
    assert "is serving on baked" in make_machine(signed, drives=[blank("A")], secure_boot=True).start().wait_serving()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[appliance]\nprofile = "tape"\n', "line 2: unknown variant `tape`"),
        ('\n\nprotection = "lots"\n', 'line 3: "lots" is not auto'),
        ('\njoin = "not-a-token"\n', "line 2: --join"),
    ],
)
def test_a_mistake_in_a_baked_configuration_stops_the_build(tmp_path, text, words):
    (config := tmp_path / "ballast.toml").write_text(text)
    flags = ["--output", tmp_path / "image", "--node-binary", BINARY, "--config", config]
    refused = run(APPLIANCE, "build", *flags, check=False)
    assert refused.returncode == 1 and f"{config}, {words}" in refused.stderr
    assert list(tmp_path.iterdir()) == [config]
