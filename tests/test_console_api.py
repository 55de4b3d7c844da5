"""The console's logins and sessions on the wire: who gets in, and how far."""

import json
import socket
import ssl
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import jsonschema
import pytest

from testbed import Account, Cluster, Node, RawClient, Request, Response, ballast, unique_name


@dataclass
class Visitor:
    node: Node
    token: str = ""

    def send(self, method: str, target: str, body: bytes = b"", headers: dict[str, str] | None = None) -> Response:
        headers = {"host": "console", "authorization": f"Bearer {self.token}"} | (headers or {})
        return RawClient("127.0.0.1", self.node.admin_port, None).send(Request(method, target, headers, body))

    def call(self, operation: str, **fields: Any) -> tuple[int, Any]:
        response = self.send("POST", f"/api/v1/{operation}", json.dumps(fields).encode())
        return response.status, json.loads(response.body)

    def log_in(self, name: str, password: str) -> int:
        status, reply = self.call("session/open", name=name, password=password)
        self.token = reply.get("token", "")
        return status


def logged_in(node: Node, tenant: Account | None = None, name: str | None = None) -> Visitor:
    login = node.admin_json("login", "create", name or unique_name(), *(["--tenant", tenant.name] if tenant else []))
    visitor = Visitor(node)
    assert visitor.log_in(login["name"], login["password"]) == 200
    return visitor


def operations() -> dict[str, Any]:
    paths = json.loads(ballast("openapi").stdout)["paths"]
    return {path.removeprefix("/api/v1/"): item["post"] for path, item in paths.items()}


def s3_url(tenant: Account, path: str) -> str:
    return f"/s3/{tenant.account_id}/{quote(path, safe='')}"


def test_without_a_session_only_the_consoles_own_files_are_served(shared_node: Node, tenant: Account) -> None:
    stranger = Visitor(shared_node, "0" * 64)
    assert "default-src 'none'" in stranger.send("GET", "/").headers["content-security-policy"]
    for target in (s3_url(tenant, "/"), "/console/../admin-token"):
        assert stranger.send("GET", target).status == 401
    for name in operations().keys() - {"session/open"}:
        assert stranger.call(name)[0] == stranger.send("GET", f"/api/v1/{name}").status == 401, name


def test_a_request_from_another_origins_page_is_refused(shared_node: Node, tenant: Account) -> None:
    visitor = logged_in(shared_node, tenant)
    foreign = [
        {"origin": "http://console:9000"},
        {"origin": "null"},
        {"origin": "http://console"},
        {"sec-fetch-site": "same-site"},
    ]
    for headers in foreign:
        for target in ("/api/v1/session/open", "/api/v1/key/create", s3_url(tenant, "/")):
            assert visitor.send("POST", target, b"{}", headers).status == 403
    response = visitor.send("POST", "/api/v1/key/list", b"{}", {"origin": "https://console"})
    assert len(json.loads(response.body)) == 1 and "set-cookie" not in response.headers


def test_wrong_passwords_are_throttled_and_none_is_stored_or_logged(node: Node) -> None:
    create = ["admin", "--data-dir", node.data_dir, "login", "create", "ann", "--password-stdin"]
    assert ballast(*create, input="eleven-long\n", check=False).returncode != 0
    ballast(*create, input="twelve-long!\n")
    visitor = Visitor(node)
    assert [visitor.log_in(name, "a wrong guess") for name in ["ann"] * 8 + ["nobody"]] == [401] * 9
    assert [visitor.log_in("ann", guess) for guess in ("twelve-long!", "wrong", "twelve-long!")] == [200, 401, 429]
    node.stop()
    for path in [*(path for path in node.data_dir.rglob("*") if path.is_file()), node.log_path]:
        assert b"twelve-long!" not in path.read_bytes()


def test_guesses_sent_at_once_gain_nothing_and_hold_up_no_session(node: Node) -> None:
    operator = logged_in(node, name="ann")
    with ThreadPoolExecutor(16) as pool:
        guesses = pool.map(lambda _: Visitor(node).log_in("ann", "a wrong guess"), range(32))
        assert operator.call("status")[0] == 200
        statuses = list(guesses)
    assert set(statuses) == {401, 429} and statuses.count(401) <= 10


@pytest.mark.parametrize("ending", ["close", "reset", "delete", "tenant"])
def test_a_session_ends_with_what_it_stands_on(shared_node: Node, tenant: Account, ending: str) -> None:
    visitor = logged_in(shared_node, tenant, name := unique_name())
    assert visitor.call("key/list")[0] == 200
    if ending == "close":
        visitor.call("session/close")
    elif ending == "tenant":
        shared_node.admin("tenant", "delete", tenant.name, "--yes")
    else:
        shared_node.admin("login", ending, name, "--yes")
    assert visitor.call("key/list")[0] == visitor.send("GET", s3_url(tenant, "/")).status == 401


def test_a_new_password_needs_the_old_and_ends_other_sessions(shared_node: Node) -> None:
    name, old = shared_node.admin_json("login", "create", unique_name()).values()
    one, other = Visitor(shared_node), Visitor(shared_node)
    assert one.log_in(name, old) == other.log_in(name, old) == 200
    assert one.call("session/set-password", old_password="a guess", new_password="twelve-long!")[0] == 403
    assert one.call("session/set-password", old_password=old, new_password="short")[0] == 400
    one.token = one.call("session/set-password", old_password=old, new_password="twelve-long!")[1]["token"]
    assert (one.call("status")[0], other.call("status")[0], other.log_in(name, "twelve-long!")) == (200, 401, 200)


def test_through_every_operation_a_tenant_reaches_only_its_own_things(node: Node) -> None:
    own, other = node.create_tenant(), node.create_tenant()
    visitor, operator, bucket, described = logged_in(node, own), logged_in(node), node.make_bucket(other), operations()
    link = {"bucket": bucket, "key": "k", "expires": "1h", "s3_url": node.endpoint}
    membership = {"user": "ann", "group": "staff"}

    def requests(account: Account) -> dict[str, dict[str, str]]:
        """For each operation that a tenant may call, in an order in which all succeed."""
        return {
            "user/create": {"name": "ann"},
            "group/create": {"name": "staff"},
            "user/join": membership,
            "key/create": {"user": "ann"},
            **{name: {} for name in ("tenant/show", "user/list", "group/list", "key/list")},
            "object/share": {"access_key": account.access_key, **link},
            "group/show-policy": {"name": "staff"},
            "group/set-policy": {"name": "staff"},
            "user/leave": membership,
            "group/delete": {"name": "staff"},
            "user/delete": {"name": "ann"},
            "key/revoke": {"access_key": account.access_key},
        }

    def others_things() -> list[Any]:
        return [operator.call(f"{noun}/list", tenant=other.name) for noun in ("user", "group", "key")]

    for name, fields in list(requests(other).items())[:4]:
        assert operator.call(name, tenant=other.name, **fields)[0] == 200
    before = others_things()
    sessions = {f"session/{verb}" for verb in ("open", "show", "close", "set-password", "download")}
    for name in described.keys() - requests(own).keys() - sessions:
        assert visitor.call(name) == (403, {"error": "only an operator may do this"}), name
    for name in ("key/revoke", "object/share"):
        assert visitor.call(name, **requests(other)[name])[0] == 404, name
    for name, fields in requests(own).items():
        for foreign in (other.name, other.account_id, None):
            assert visitor.call(name, tenant=foreign, **requests(other)[name])[0] == 403, name
        assert visitor.call(f"{name}?node=1", **fields)[0] == 403, name
        status, reply = visitor.call(name, **fields)
        assert status == 200, (name, reply)
        jsonschema.validate(reply, described[name]["responses"]["200"]["content"]["application/json"]["schema"])
        assert not any(word in json.dumps(reply) for word in (other.name, other.account_id, other.access_key)), name
    assert others_things() == before

    assert visitor.call("session/download", tenant=other.account_id, bucket=bucket, key="k")[0] == 403
    ticket = visitor.call("session/download", tenant=own.account_id, bucket=bucket, key="k")[1]["url"]
    for target in (ticket, s3_url(own, f"/{bucket}"), s3_url(other, f"/{bucket}")):
        assert visitor.send("GET", target).status == 403
    assert operator.send("GET", s3_url(other, f"/{bucket}")).status == 200


def test_a_cut_off_node_shows_its_state_and_lets_a_login_do_no_more(make_cluster: Callable[..., Cluster]) -> None:
    first, *others = make_cluster(3, disk_size="64MiB")
    visitor = logged_in(first)
    assert [visitor.call(f"status?node={id}")[1].get("node") for id in (1, 3, 4)] == [1, 3, None]
    assert first.admin_json("--on-node", "2", "status")["node"] == 2
    assert visitor.call("disk/add?node=2", path="relative")[0] == 400
    for node in others:
        node.kill()
    first.wait_health("unavailable")
    assert visitor.call("status")[1]["health"] == "unavailable"
    assert visitor.call("traffic")[0] == visitor.call("status?node=1")[0] == 503
    spare = first.directory / "spare"
    assert visitor.call("disk/add", path=str(spare), size_bytes=64 << 20)[0] == 503
    assert not spare.exists()


def test_a_ticket_downloads_one_object_and_only_as_a_file(shared_node: Node, tenant: Account) -> None:
    visitor, bucket = logged_in(shared_node, tenant), shared_node.make_bucket(tenant)
    for key in ("one", "two"):
        page = {"Body": b"<p>page", "ContentType": "text/html", "ContentDisposition": "inline"}
        shared_node.s3(tenant).put_object(Bucket=bucket, Key=key, **page)
    url = visitor.call("session/download", tenant=tenant.account_id, bucket=bucket, key="one")[1]["url"]
    browser = Visitor(shared_node)
    response = browser.send("GET", url)
    assert (response.body, response.headers["content-type"]) == (b"<p>page", "application/octet-stream")
    assert response.headers["content-disposition"].startswith("attachment")
    for altered in (url.replace("one", "two"), url.replace("attachment", "inline"), f"{url}&acl"):
        assert browser.send("GET", altered).status == 401
    assert browser.send("DELETE", url).status == 401
    visitor.call("session/close")
    assert browser.send("GET", url).status == 401


def test_a_tenant_cannot_fill_the_catalog(shared_node: Node, tenant: Account) -> None:
    visitor = logged_in(shared_node, tenant)
    assert [visitor.call("group/create", name=f"group-{n}")[0] for n in range(501)] == [200] * 500 + [409]


def test_a_list_of_groups_leaves_their_policies_out(shared_node: Node, tenant: Account) -> None:
    visitor = logged_in(shared_node, tenant)
    policy = '{"Statement": {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}}'.ljust(20_480, "\t")
    assert visitor.call("group/create", name="staff", policy=policy)[0] == 200
    assert len(visitor.send("POST", "/api/v1/group/list").body) < 200
    assert visitor.call("group/show-policy", name="staff")[1] == {"policy": policy}
    status, reply = visitor.call("user/create", name="n" * 70_000)
    assert status == 400 and len(reply["error"]) < 200


def test_a_request_does_not_outlive_its_login(shared_node: Node) -> None:
    visitor = logged_in(shared_node, name=(name := unique_name()))
    headers = {"host": "console", "authorization": f"Bearer {visitor.token}", "expect": "100-continue"}
    request = Request("POST", "/api/v1/status", headers | {"content-length": "2"}, b"{}")
    with RawClient("127.0.0.1", shared_node.admin_port, None).connect() as connection:
        connection.send(request.head())
        assert connection.read_response("POST").status == 100
        shared_node.admin("login", "delete", name, "--yes")
        connection.send(request.body)
        assert connection.read_response("POST").status == 401


@pytest.mark.parametrize(("setting", "statuses"), [("admin_trusted", [200, 403]), ("trusted", [403, 403])])
def test_a_policy_sees_the_client_behind_a_proxy_of_the_console(
    make_node: Callable[..., Node], setting: str, statuses: list[int]
) -> None:
    node = make_node(disk_size="64MiB", config=f'[proxy]\n{setting} = ["127.0.0.1"]')
    bucket, guest = node.make_bucket(), node.create_tenant()
    rule = {"Effect": "Allow", "Principal": "*", "Action": "s3:ListBucket", "Resource": f"arn:aws:s3:::{bucket}"}
    inside = {"Condition": {"IpAddress": {"aws:SourceIp": "192.0.2.1/32"}}}
    node.s3().put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": rule | inside}))
    visitor, url = logged_in(node, guest), s3_url(guest, f"/{bucket}")
    assert [visitor.send("GET", url, b"", {"x-forwarded-for": f"192.0.2.{n}"}).status for n in (1, 2)] == statuses


@pytest.mark.root
def test_one_host_gets_only_its_share_of_connections(
    network: Any, make_node: Callable[..., Node], cleanup: ExitStack
) -> None:
    node = make_node(machine=network.add_machine(), own_certificate=True, disk_size="64MiB")
    trust = ssl.create_default_context(cafile=node.certificate)

    def connect() -> None:
        plain = cleanup.enter_context(socket.create_connection((node.host, node.admin_port)))
        cleanup.enter_context(trust.wrap_socket(plain, server_hostname=node.host))

    for _ in range(32):
        connect()
    with pytest.raises(OSError):
        connect()
    endpoint = ["--endpoint", f"https://{node.host}:{node.admin_port}", "--ca-cert", node.certificate]
    command = ["admin", *endpoint, "--token-file", node.data_dir / "admin-token", "status"]
    assert "Health" in ballast(*command, wrapper=network.add_machine().wrapper).stdout


def test_a_share_link_lasts_up_to_a_week_and_as_long_as_its_key(shared_node: Node, tenant: Account) -> None:
    bucket, key = shared_node.make_bucket(tenant), "é +&?/k"
    shared_node.s3(tenant).put_object(Bucket=bucket, Key=key, Body=b"shared")
    share = [
        "object",
        "share",
        bucket,
        key,
        "--access-key",
        tenant.access_key,
        "--s3-url",
        shared_node.endpoint,
        "--expires",
    ]
    assert shared_node.admin(*share, "604801s", check=False).returncode != 0
    url = shared_node.admin(*share, "7d").stdout.strip()
    assert urllib.request.urlopen(url).read() == b"shared"
    shared_node.admin("key", "revoke", tenant.access_key, "--yes")
    with pytest.raises(OSError, match="403"):
        urllib.request.urlopen(url)
