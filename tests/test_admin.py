"""The admin API and its command line, the configuration file, and a node's stop."""

import http.client
import json
import os
import re
import signal
import ssl
import subprocess
import time
from contextlib import closing
from urllib.parse import urlsplit

import jsonschema
import pytest

from testbed import KIB, Ledger, ballast, random_bytes, wait_until
from testbed.node import BINARY


def token_of(node):
    return (node.data_dir / "admin-token").read_text().strip()


def call(node, method, path, authorization, body=None):
    with closing(http.client.HTTPConnection(node.host, node.admin_port)) as connection:
        connection.request(method, path, body, {"Authorization": authorization} if authorization else {})
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def test_status_of_a_lone_node(node):
    node.wait_health("ok")
    status = node.status()
    assert status["repair_backlog"] == 0
    assert [(each["id"], each["site"], each["state"]) for each in status["nodes"]] == [(1, "site-1", "up")]
    assert [(each["path"], each["state"]) for each in status["disks"]] == [(str(node.disks[0]), "up")]
    text = node.admin("status").stdout
    assert re.search(r"^Health +ok$", text, re.MULTILINE)
    assert re.search(r"^Warning +each object has one copy", text, re.MULTILINE)


def test_only_the_token_opens_the_api(shared_node):
    token = token_of(shared_node)
    for wrong in None, "Bearer", "Bearer ", f"Bearer {token[:-1]}", f"Bearer {token}0", f"Basic {token}", token:
        for path in "/api/v1/status", "/api/v1/join-token/create", "/api/v1/absent":
            assert call(shared_node, "POST", path, wrong)[0] == 401, (wrong, path)
    assert call(shared_node, "GET", "/api/v1/status", f"Bearer {token}")[1]["nodes"]
    assert token not in shared_node.log()


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "words"),
    [
        ("POST", "absent", "", 404, "no operation"),
        ("GET", "join-token/create", "", 405, "POST"),
        ("POST", "node/drain", "{", 400, "node/drain"),
        ("POST", "node/drain", '{"id": -1}', 400, "-1"),
        ("POST", "node/drain", '{"id": 99}', 404, "no node 99"),
        ("POST", "node/drain", '{"id": 1}', 409, "add a node"),
        ("POST", "disk/drain", '{"id": 1}', 409, "add a disk"),
        ("POST", "disk/remove", '{"id": 1}', 409, "in use"),
        ("POST", "disk/add", '{"path": "relative"}', 400, "absolute"),
        ("POST", "join-token/create", '{"expires_in_secs": 18446744073709551615}', 409, "30 days"),
        ("POST", "settings/set", '{"name": "voters", "value": "4"}', 400, "not 4"),
        ("POST", "settings/set", '{"name": "colour", "value": "red"}', 404, "protection"),
    ],
)
def test_a_bad_request_is_told_why(shared_node, method, path, body, status, words):
    got, reply = call(shared_node, method, f"/api/v1/{path}", f"Bearer {token_of(shared_node)}", body)
    assert got == status
    assert words in reply["error"]


@pytest.mark.root
def test_beyond_loopback_the_api_speaks_only_tls(network, make_node):
    node = make_node(machine=network.add_machine(), own_certificate=True)
    for path in "/", "/api/v1/status":
        with pytest.raises((http.client.HTTPException, OSError)):
            call(node, "GET", path, None)

    def status(scheme, *flags):
        endpoint = f"{scheme}://{node.host}:{node.admin_port}"
        token = ["--token-file", node.data_dir / "admin-token"]
        return ballast("admin", "--endpoint", endpoint, *token, *flags, "status", "--json", check=False)

    assert json.loads(status("https", "--ca-cert", node.certificate).stdout)["nodes"][0]["state"] == "up"
    assert "certificate" in status("https").stderr
    assert "in the clear" in status("http").stderr
    strict = ssl.create_default_context(cafile=node.certificate)
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    with closing(http.client.HTTPSConnection(node.host, node.admin_port, context=strict)) as connection:
        connection.request("GET", "/")
        assert b"<title>Ballast" in connection.getresponse().read()
        connection.request("GET", "/api/v1/status")
        assert connection.getresponse().status == 401


@pytest.mark.root
@pytest.mark.usefixtures("network")
@pytest.mark.parametrize("address", ["0.0.0.0", "[::]"])
def test_an_admin_address_of_every_interface_speaks_only_tls(make_node, address):
    node = make_node(disk_size="64MiB", start=False)
    usual = node.arguments()
    usual[usual.index("--admin-listen") + 1] = f"{address}:{node.admin_port}"
    node.arguments = lambda: usual
    admin = urlsplit(json.loads((node.start().data_dir / "addresses.json").read_text())["admin"])
    assert admin.scheme == "https"
    assert ssl.get_server_certificate((admin.hostname, admin.port)) == node.certificate.read_text()
    with closing(http.client.HTTPConnection(admin.netloc)) as connection:
        connection.request("GET", "/")
        with pytest.raises((http.client.HTTPException, OSError)):
            connection.getresponse()


def test_a_renewed_certificate_is_served_without_a_restart(make_node):
    node, other = make_node(disk_size="64MiB"), make_node(start=False)
    old, new = node.certificate.read_text(), other.certificate.read_text()

    def served():
        return ssl.get_server_certificate((node.host, node.tls_port))

    # Half of a renewal is a certificate without its key.
    node.certificate.write_text(new)
    wait_until(lambda: "must be the key of" in node.log(), "the mismatch to be reported")
    assert served() == old
    (node.directory / "key.pem").write_bytes((other.directory / "key.pem").read_bytes())
    wait_until(lambda: served() == new, "the new certificate")
    assert node.s3(tls=True).list_buckets()["Buckets"] == []


def test_locate_shows_where_shards_lie_and_which_are_out_of_reach(make_node):
    node = make_node(disks=3, disk_size="64MiB")
    bucket = node.make_bucket()
    node.s3().put_object(Bucket=bucket, Key="a\x1b[2J", Body=random_bytes(5000 * KIB))
    node.disks.pop()
    node.restart()

    location = node.admin_json("object", "locate", bucket, "a\x1b[2J")
    segments = location["segments"]
    assert [each["start"] for each in segments] + [5000 * KIB] == [0] + [each["end"] for each in segments]
    for shards in (segment["shards"] for segment in segments):
        assert [shard["role"] for shard in shards] == ["data 1 of 2+1", "data 2 of 2+1", "parity 1 of 2+1"]
        assert sorted((shard["disk"], shard["reachable"]) for shard in shards) == [(1, True), (2, True), (3, False)]
    assert "out of reach" in node.admin("object", "locate", bucket, "a\x1b[2J").stdout
    for absent in "b\x1b[2J", "", "long" * 10_000:
        done = node.admin("object", "locate", bucket, absent, check=False)
        assert done.returncode == 1
        assert "\x1b" not in done.stderr


def test_the_openapi_document_matches_the_api(shared_node):
    bearer = f"Bearer {token_of(shared_node)}"
    document = call(shared_node, "GET", "/api/v1/openapi.json", bearer)[1]
    assert document == json.loads(ballast("openapi").stdout)

    def schema(part):
        return part["content"]["application/json"]["schema"]

    assert schema(document["paths"]["/api/v1/node/remove"]["post"]["requestBody"])["required"] == ["id"]
    readable = {path: item["get"] for path, item in document["paths"].items() if "get" in item}
    readable = {path: operation for path, operation in readable.items() if operation["x-callers"] != "sessions"}
    assert "/api/v1/status" in readable
    assert call(shared_node, "GET", "/api/v1/upgrade/machine", bearer)[0] == 409, "only an appliance has an answer"
    del readable["/api/v1/upgrade/machine"]
    for path, operation in readable.items():
        status, reply = call(shared_node, "GET", path, bearer)
        assert status == 200, (path, reply)
        jsonschema.validate(reply, schema(operation["responses"]["200"]))


@pytest.mark.parametrize(
    "command",
    [
        "disk remove 1",
        "node remove 1",
        "tenant delete default",
        "user delete default ann",
        "group delete default staff",
        "group set-policy default staff",
        "key revoke KEY",
        "login delete ann",
        "cluster-key rotate",
        "endpoint remove cold",
        "replication unlink photos",
        "ilm deactivate",
        "formats enable",
    ],
)
def test_a_destructive_command_asks_first(shared_node, command):
    arguments = ["admin", "--data-dir", shared_node.data_dir, *command.split()]
    assert "Pass --yes" in ballast(*arguments, stdin=subprocess.DEVNULL, check=False).stderr
    keyboard, terminal = os.openpty()
    with open(keyboard, "wb", buffering=0) as typed, open(terminal) as stdin:
        typed.write(b"no\n")
        assert "nothing was changed" in ballast(*arguments, stdin=stdin, check=False).stderr


def test_bash_completes_a_verb():
    script = (
        'source <("$0" completions bash); COMP_WORDS=(ballast admin node dr) COMP_CWORD=3; _ballast ballast dr node'
    )
    done = subprocess.run(["bash", "-c", script + '; echo "${COMPREPLY[@]}"', BINARY], capture_output=True, check=True)
    assert done.stdout == b"drain\n"


def test_settings_outlive_a_restart_and_first_start_flags_do_not_touch_them(make_node):
    node = make_node(config='[new_cluster]\ningest = "strict"', flags=["--site", "north"])
    node.admin("settings", "set", "consistency", "all")
    unconfirmed = node.admin("settings", "set", "protection", "copies:2", check=False)
    assert unconfirmed.returncode > 0
    assert "--yes" in unconfirmed.stderr
    node.config, node.flags = "", ["--site", "south", "--protection", "ec:2+1", "--join", "long-expired"]
    node.restart()
    settings = node.admin_json("settings", "show")
    assert (settings["ingest"], settings["consistency"], settings["protection"]) == ("strict", "all", "auto")
    assert node.status()["nodes"][0]["site"] == "north"


def test_a_windows_file_with_port_zero_and_a_flag_that_wins(tmp_path, cleanup):
    lines = ['data_dir = "data"', 'disks = ["disk:64MiB"]', "cores = 1000", 'site = "from-the-file"']
    lines += [f'{name} = "127.0.0.1:0"' for name in ("listen", "admin_listen", "peer_listen")]
    (tmp_path / "ballast.toml").write_text("\r\n".join(lines), encoding="utf-8-sig")
    command = [BINARY, "serve", "--config", tmp_path / "ballast.toml", "--cores", str(min(os.sched_getaffinity(0)))]
    node = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    cleanup.callback(node.kill)
    assert "is serving" in node.stdout.readline()

    addresses = json.loads((tmp_path / "data/addresses.json").read_text())
    with closing(http.client.HTTPConnection(urlsplit(addresses["s3"]).netloc)) as connection:
        connection.request("OPTIONS", "/")
        assert connection.getresponse().status == 200
    status = json.loads(ballast("admin", "--data-dir", tmp_path / "data", "status", "--json").stdout)
    assert (status["nodes"][0]["site"], status["disks"][0]["path"]) == ("from-the-file", str(tmp_path / "disk"))


def test_sigterm_fails_the_health_check_and_lets_an_upload_finish(make_node):
    node = make_node(config='[http]\ndrain_notice = "2s"')
    bucket, data = node.make_bucket(), random_bytes(300 * KIB)
    request = node.raw().build("PUT", f"/{bucket}/key", body=data, headers={"expect": "100-continue"})
    with node.raw().connect() as connection:
        connection.send(request.head())
        assert connection.read_response("PUT").status == 100
        node.send_signal(signal.SIGTERM)
        wait_until(lambda: not node.is_ready(), "the health check to fail")

        def stopped_listening():
            try:
                node.raw().connect().close()
            except ConnectionError:
                return True

        wait_until(stopped_listening, "the listener to close")
        connection.send(data)
        assert connection.read_response("PUT").status == 200
    assert node.wait_exit() == 0
    assert node.start().s3().get_object(Bucket=bucket, Key="key")["Body"].read() == data


def test_a_first_start_that_is_killed_again_and_again_still_ends_whole(make_node):
    node = make_node(disks=3, disk_size="64MiB", start=False)
    for attempt in range(1, 16):
        node.start(wait=False)
        time.sleep(0.002 * attempt**2)
        node.kill()
    node.start().wait_health("ok")
    assert len(node.status()["disks"]) == 3
    ledger = Ledger(node.make_bucket())
    ledger.put(node.s3(), "key", 300 * KIB)
    ledger.check_all(node.s3())


def test_disks_are_added_replaced_and_drained_while_the_node_runs(make_node):
    node = make_node(disks=2, disk_size="64MiB")
    ledger, (third, fourth) = Ledger(node.make_bucket()), (node.directory / name for name in ("third", "fourth"))
    for number in range(10):
        ledger.put(node.s3(), f"key-{number}", number * 50 * KIB)

    (node.directory / "notes").write_bytes(notes := random_bytes(2048 * KIB))
    assert "format --force" in node.admin("disk", "add", node.directory / "notes", check=False).stderr
    assert (node.directory / "notes").read_bytes() == notes
    assert node.admin_json("disk", "add", f"{third}:64MiB") == {"id": 3}
    node.admin("disk", "replace", "1", f"{fourth}:64MiB", "--wait")
    drained = node.admin("disk", "drain", "2", "--wait")
    assert "Drained and removed disk 2" in drained.stdout
    assert "[####################] 100% disk 2" in drained.stderr

    # The two that were removed are still on its command line, and the two that were added are not.
    node.restart()
    node.wait_health("ok")
    assert [(disk["id"], disk["path"]) for disk in node.status()["disks"]] == [(3, str(third)), (4, str(fourth))]
    ledger.check_all(node.s3())


def test_a_foreign_device_stops_a_later_start_unless_it_may_be_a_lost_disk(make_node):
    node = make_node(disks=2, disk_size="64MiB")
    node.stop()
    foreign, notes = node.directory / "notes", random_bytes(2048 * KIB)
    foreign.write_bytes(notes)
    node.disks.append(foreign)
    assert str(foreign) in node.start_refused()
    del node.disks[0]
    assert [disk["state"] for disk in node.start().status()["disks"]] == ["missing", "up"]
    assert foreign.read_bytes() == notes


@pytest.mark.root
@pytest.mark.usefixtures("network")
def test_the_demonstration_cluster_starts_stops_and_comes_back(tmp_path, cleanup):
    def run(commands):
        command = [BINARY, "demo", "--disk-size", "64MiB"]
        demo = cleanup.enter_context(subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True))
        cleanup.callback(demo.terminate)
        paste = next(line for line in demo.stdout if "AWS_ENDPOINT_URL" in line)
        output = subprocess.run(["bash", "-ec", paste + commands], check=True, capture_output=True, text=True).stdout
        demo.send_signal(signal.SIGINT)
        assert demo.wait(timeout=90) == 0
        return output

    run("aws s3 mb s3://demo; echo hello | aws s3 cp - s3://demo/greeting")
    assert run("aws --endpoint-url http://127.0.0.1:9020 s3 cp s3://demo/greeting -") == "hello\n"
