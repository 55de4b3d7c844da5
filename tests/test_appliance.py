"""The appliance image, booted in QEMU. All but the first of the tests that boot it run only with --soak."""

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
    pytest.mark.timeout(12 * PATIENCE_S),
    pytest.mark.skipif(not APPLIANCE.is_file(), reason=f"needs {APPLIANCE}, or BALLAST_APPLIANCE_BIN"),
]
IMPATIENT = "upgrade.confirm_within_secs = 5\n"
SLOT = "/dev/disk/by-partlabel/ballast-root-"
SCREEN = ["-device", "VGA"]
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


def test_objects_outlive_a_power_cut_and_shuffled_drives_and_a_used_drive_is_untouched(image, make_machine, blank):
    assert Path(f"{image}.zst").stat().st_size <= 400 * MIB
    used = blank("USED", size_bytes=64 * MIB)
    run("mkfs.ext4", "-q", "-d", Path(__file__).parent / "testbed", used.path)
    before = sha256(used.path)
    machine = make_machine(image, drives=[blank("A"), blank("B", sector_bytes=4096), used, blank("C")]).start()

    shown = machine.wait_serving()
    assert all(url in shown for url in ("http://10.0.2.15:9000", "https://10.0.2.15:9443", "https://10.0.2.15:9001"))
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


def test_the_image_holds_no_secret_and_nothing_of_its_build_host(image, tmp_path):
    slot_start = json.loads(run("sfdisk", "--json", image).stdout)["partitiontable"]["partitions"][1]["start"] * 512
    root = tmp_path / "root"
    run("unsquashfs", "-offset", str(slot_start), "-dest", root, image, "etc", "home", "root", "usr/local", "var")
    files = {str(path.relative_to(root)): path for path in root.rglob("*") if path.is_file() and not path.is_symlink()}
    archives = re.findall(r"//([^/:\s]+)", run("apt-get", "indextargets", "--format", "$(SITE)").stdout)
    resolvers = re.findall(r"^nameserver \S+", Path("/etc/resolv.conf").read_text(), re.MULTILINE)
    for name, path in files.items():
        text = path.read_text(errors="replace")
        assert not any(words in text for words in (*archives, *resolvers, "PRIVATE KEY")), name
    assert files["etc/machine-id"].read_text() == ""
    assert {line.split(":")[1] for line in files["etc/shadow"].read_text().splitlines()} <= {"*", "!", "!*"}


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
    config = f'join = "{one.admin("join-token").stdout.strip()}"\nsite = "south"\n{member_config(2, operator)}'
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
    before = one.releases()
    make_volume(volume, member_config(2, operator, IMPATIENT))
    refused = one.upgrade(broken_bundle, check=False)
    assert refused.returncode == 1 and re.search("at node 2: it fell back.*did not become healthy", refused.stderr)
    assert one.releases()[0] == before[0] and one.console().count("is starting from") == 1

    make_volume(volume, member_config(2, operator))
    one.upgrade(good_bundle)
    assert [(node["slot"], node["confirmed"]) for node in one.releases()] == [("b", True)] * 2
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

    before, (first,) = identity(), machine.releases()
    with good_bundle.open("rb") as bundle:
        beginning = bundle.read(48 * MIB)
    for offset, verb in itertools.product((30, MIB), ("start", "stage")):
        # The kernel comes first, and is smaller than this.
        contents = bytearray(beginning[: MIB if offset < MIB else None])
        contents[offset] ^= 1
        (tampered := tmp_path / "tampered").write_bytes(contents)
        refused = machine.admin("upgrade", verb, tampered, "--yes", check=False)
        assert refused.returncode == 1 and "was altered" in refused.stderr, refused.stderr
    assert "no release is staged" in machine.admin("upgrade", "reboot", "--yes", check=False).stderr
    operator.ssh(machine, f"cmp --bytes=1M {SLOT}b /dev/zero")
    # Otherwise the reboots below race with the answers to them.
    assert "ballast-upgrade.service" in operator.ssh(machine, "systemctl show --value -p After ballast").stdout

    machine.upgrade(good_bundle)
    (second,) = machine.releases()
    assert (second["slot"], second["confirmed"]) == ("b", True) and second["release"] != first["release"]
    assert identity() == before
    ledger.check_all(machine.s3())
    assert "Ballast" in operator.ssh(machine, "journalctl --unit ballast-setup --grep 'from slot a'").stdout

    make_volume(volume, config + IMPATIENT)
    refused = machine.upgrade(broken_bundle, check=False)
    assert refused.returncode == 1 and "it fell back" in refused.stderr, refused.stderr
    machine.expect("is confirmed.*from slot a.*did not become healthy.*Falling back to slot b.*from slot b")

    with broken_bundle.open("rb") as bundle:
        operator.ssh(machine, "ballast-appliance stage", stdin=bundle)
    # The squashfs's date, which nothing but dm-verity would notice.
    operator.ssh(machine, f"printf 1234 | dd of={SLOT}a bs=1 seek=8 conv=fsync")
    machine.admin("upgrade", "reboot", "--yes")
    assert machine.expect(r"data block 0 is corrupted.*?is starting from slot (\w)")[1] == "b"
    machine.wait_serving()
    assert machine.releases() == [second]
    assert identity() == before
    ledger.check_all(machine.s3())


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
    machine = make_machine(image, drives=[blank("A"), spare, *halves], config=config, extra=SCREEN).start()
    machine.wait_serving()
    assert machine.root.secret_key in operator.ssh(machine, "cat /dev/vcs1").stdout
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
def test_a_usb_stick_installs_on_an_internal_disk(image, make_machine, blank):
    target, data = blank("SYSTEM", size_bytes=4 * GIB, sector_bytes=4096), blank("A")
    config = '[appliance]\nhostname = "installed"\ninstall_to = "SYSTEM"\n'
    machine = make_machine(image, drives=[data, target], boot_bus="usb", config=config).start()
    machine.expect("Installed")
    assert data.is_unwritten()
    machine.cut_power()
    machine.config = None
    shown = machine.start().wait_serving()
    assert "from slot a of nvme" in shown and "is serving on installed" in shown
    fill(machine.s3()).check_all(machine.s3())
    machine.cut_power()

    used = blank("USED", size_bytes=4 * GIB)
    run("mkfs.ext4", "-q", used.path)
    asking = make_machine(image, drives=[used], boot_bus="usb").start()
    name = asking.expect(r"(\w+) \([^\n]*USED\) holds.*Type `install")[1]
    asking.type(f"install {name}")
    asking.expect("Nothing was done")
    run("e2fsck", "-n", used.path)
    asking.type(f"erase {name}")
    asking.expect("Installed")
    assert "ballast-root-a" in run("sfdisk", "--dump", used.path).stdout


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
        ("\n", "line 1: it is empty"),
        ('\njoin = "not-a-token"\n', "line 2: --join"),
    ],
)
def test_a_mistake_in_a_baked_configuration_stops_the_build(tmp_path, text, words):
    (config := tmp_path / "ballast.toml").write_text(text)
    flags = ["--output", tmp_path / "image", "--node-binary", BINARY, "--config", config]
    refused = run(APPLIANCE, "build", *flags, check=False)
    assert refused.returncode == 1 and f"{config}, {words}" in refused.stderr
    assert list(tmp_path.iterdir()) == [config]
    assert run(APPLIANCE, "check", config, "--node-binary", BINARY, check=False).stderr == refused.stderr


def test_check_shows_what_a_file_from_windows_would_do(tmp_path):
    text = (
        '[appliance]\r\ndisks.exclude = ["S1 "]\r\n[[appliance.network]]\r\nport = "52-54-00-AB-00-02"\r\nvlan = 7\r\n'
    )
    (config := tmp_path / "ballast.toml").write_bytes(text.encode("utf-16"))
    shown = run(APPLIANCE, "check", config, "--node-binary", BINARY).stdout
    assert 'Except     ["S1"]' in shown and "52:54:00:ab:00:02, VLAN 7: DHCP=yes" in shown
