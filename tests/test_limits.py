"""The limits of docs/limits.md: a request at each is served, and one past it is refused in little memory and time."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from testbed import KIB, MIB, Connection, Node, Payload, RawClient, Request, Response, checksum, wait_until
from testbed.node import SMALL_PAGES
from testbed.wire import TIMEOUT_S

ONE_CORE = {"cpus": [min(os.sched_getaffinity(0))], "env": SMALL_PAGES}
"""Budgets are for each core, and the kernel chooses the core of a connection."""
SLOW_DOWN = (503, "SlowDown")
TOO_LONG = (400, "MaxMessageLengthExceeded")
ONE_KEY = "<Delete><Object><Key>k{}</Key></Object></Delete>"
RULE = "<Rule><ID>{}</ID><Prefix>{}</Prefix><Status>Enabled</Status><Expiration><Days>1</Days></Expiration></Rule>"
CORS = (
    "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>"
    "<AllowedHeader>*</AllowedHeader></CORSRule></CORSConfiguration>"
)
SELECT = (
    "<SelectRequest><Expression>{}</Expression><ExpressionType>SQL</ExpressionType><InputSerialization><CSV/>"
    "</InputSerialization><OutputSerialization><CSV/></OutputSerialization></SelectRequest>"
)


@pytest.fixture(scope="module")
def shared_node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    """In place of the usual one, for `raw`, `bucket` and `tenant` too."""
    node = Node(tmp_path_factory.mktemp("limits") / "node", **ONE_CORE)
    try:
        yield node.start()
    finally:
        node.close()


@contextmanager
def capped(node: Node, memory_bytes: int = 32 * MIB) -> Iterator[None]:
    """The cap on time is one that only a hang reaches."""
    Path(f"/proc/{node.pid}/clear_refs").write_text("5")  # Resets the peak.
    before, deadline = node.memory_bytes(), time.monotonic() + 2 * TIMEOUT_S
    yield
    assert node.memory_bytes("VmHWM") - before < memory_bytes
    assert time.monotonic() < deadline


class SlowReader(Connection):
    """Small packets and a small window keep the kernel from taking megabytes off the server's hands."""

    def __init__(self, raw: RawClient, request: Request) -> None:
        self.socket = socket.socket()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
        self.socket.settimeout(TIMEOUT_S)
        self.socket.connect((raw.host, raw.port))
        self._reader = self.socket.makefile("rb")
        self.send(request.encode())


def document(raw: RawClient, method: str, path: str, subresource: str, text: str, **options: bool) -> Request:
    body, query = text.encode(), {subresource: ""}
    headers = {"content-md5": checksum("md5", body)}
    return raw.build(method, path, query=query, headers=headers, body=body, payload=Payload.UNSIGNED, **options)


def delete(raw: RawClient, bucket: str, text: str) -> Request:
    return document(raw, "POST", f"/{bucket}", "delete", text)


def lifecycle(raw: RawClient, bucket: str, rules: str) -> Request:
    return document(raw, "PUT", f"/{bucket}", "lifecycle", f"<LifecycleConfiguration>{rules}</LifecycleConfiguration>")


def form(bucket: str, field: str = "", boundary: str = "b", file_name: str = "f", end: str = "") -> Request:
    part = f"--{boundary}\r\nContent-Disposition: form-data; name="
    body = f"{part}key\r\n\r\nk\r\n{part}x-ignore-me\r\n\r\n{field}\r\n{part}file; filename={file_name}\r\n\r\n"
    headers = {"host": "h", "content-type": f"multipart/form-data; boundary={boundary}"}
    return Request("POST", f"/{bucket}", headers, f"{body}data\r\n--{boundary}--{end}".encode())


def head_bytes(raw, bucket, count):
    request = raw.build("GET", f"/{bucket}")
    request.headers["pad"] = ""
    request.headers["pad"] = "a" * (count - len(request.head()))
    return request


def headers(raw, bucket, count):
    request = raw.build("GET", f"/{bucket}")
    request.headers |= {f"h{n}": "" for n in range(count - len(request.headers))}
    return request


def parameters(raw, bucket, count):
    return raw.build("GET", f"/{bucket}", query={f"p{n}": "v" for n in range(count)})


def standard_header_bytes(raw, bucket, count):
    return raw.build("PUT", f"/{bucket}/k", headers={"cache-control": "a" * (count - len("cache-control"))})


def chunk_line_bytes(raw, bucket, count):
    body = b"1;".ljust(count - 2, b"e") + b"\r\na\r\n0\r\n\r\n"
    return Request("PUT", f"/{bucket}/k", {"host": "h", "transfer-encoding": "chunked"}, body)


def trailers(raw, bucket, count):
    body = b"0\r\n" + b"a: b\r\n" * count + b"\r\n"
    return Request("PUT", f"/{bucket}/k", {"host": "h", "transfer-encoding": "chunked"}, body)


def aws_chunk_line_bytes(raw, bucket, count):
    headers = {"host": "h", "x-amz-content-sha256": Payload.STREAMING_UNSIGNED_TRAILER.value}
    return Request("PUT", f"/{bucket}/k", headers, chunk_line_bytes(raw, bucket, count).body)


def aws_trailer_lines(raw, bucket, count):
    return replace(aws_chunk_line_bytes(raw, bucket, 0), body=b"0\r\n" + b"\r\n" * count)


def xml_depth(raw, bucket, count):
    return delete(raw, bucket, ONE_KEY.format("<a>" * (count - 3) + "</a>" * (count - 3)))


def xml_nodes(raw, bucket, count):
    return delete(raw, bucket, ONE_KEY.format("<a/>" * (count - 3)))


def form_field_bytes(raw, bucket, count):
    # The line break before the first boundary counts, though it is not sent; the one before the file does not.
    return form(bucket, "a" * (count - 2 - form(bucket).body.index(b"\r\n\r\ndata")))


def form_file_name_bytes(raw, bucket, count):
    return form(bucket, "${filename}" * 64, file_name="f" * count)


def form_boundary_bytes(raw, bucket, count):
    return form(bucket, boundary="b" * count)


def form_end_bytes(raw, bucket, count):
    return form(bucket, end="a" * (count - 2))


def preflight_headers(raw, bucket, count):
    raw.send(document(raw, "PUT", f"/{bucket}", "cors", CORS))
    asked = {"access-control-request-method": "GET", "access-control-request-headers": ",".join(["a"] * count)}
    return Request("OPTIONS", f"/{bucket}", {"host": "h", "origin": "http://page"} | asked)


def listed_buckets(raw, bucket, count):
    return raw.build("GET", "/", query={"max-buckets": str(count)})


def rule_id_characters(raw, bucket, count):
    return lifecycle(raw, bucket, RULE.format("é" * count, ""))


def newer_versions(raw, bucket, count):
    kept = f"<NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>{count}</NewerNoncurrentVersions>"
    action = f"<NoncurrentVersionExpiration>{kept}</NoncurrentVersionExpiration>"
    return lifecycle(raw, bucket, f"<Rule><Filter/><Status>Enabled</Status>{action}</Rule>")


def sql_bytes(raw, bucket, count):
    raw.request("PUT", f"/{bucket}/k", body=b"a\n")
    return document(raw, "POST", f"/{bucket}/k", "select", SELECT.format("SELECT * FROM S3Object".ljust(count)))


@pytest.mark.parametrize(
    ("build", "limit", "code"),
    [
        (head_bytes, 64 * KIB, "RequestHeaderSectionTooLarge"),
        (headers, 1024, "RequestHeaderSectionTooLarge"),
        (parameters, 256, "InvalidURI"),
        (standard_header_bytes, 8 * KIB, "RequestHeaderSectionTooLarge"),
        (chunk_line_bytes, 4 * KIB, "BadRequest"),
        (trailers, 16, "BadRequest"),
        (aws_chunk_line_bytes, 512, "IncompleteBody"),
        (aws_trailer_lines, 8, "IncompleteBody"),
        (xml_depth, 16, "MalformedXML"),
        (xml_nodes, 140_000, "MalformedXML"),
        (form_field_bytes, 64 * KIB, "MaxPostPreDataLengthExceededError"),
        (form_file_name_bytes, KIB, "MaxPostPreDataLengthExceededError"),
        (form_boundary_bytes, 70, "MalformedPOSTRequest"),
        (form_end_bytes, 128 * KIB, "MalformedPOSTRequest"),
        (preflight_headers, 256, "BadRequest"),
        (listed_buckets, 10_000, "InvalidArgument"),
        (rule_id_characters, 255, "InvalidArgument"),
        (newer_versions, 100, "InvalidArgument"),
        (sql_bytes, 256 * KIB, "ExpressionTooLong"),
    ],
)
def test_a_limit_is_exact(shared_node, raw, build: Callable[[RawClient, str, int], Request], limit, code):
    bucket = open_bucket(raw, build.__name__.replace("_", "-"))
    at_the_limit = raw.send(build(raw, bucket, limit))
    assert at_the_limit.status in (200, 204), at_the_limit.body
    with capped(shared_node, 64 * MIB if build is xml_nodes else 32 * MIB):
        assert raw.send(build(raw, bucket, limit + 1)).error == (400, code)


def open_bucket(raw: RawClient, name: str) -> str:
    assert raw.request("PUT", f"/{name}", headers={"x-amz-acl": "public-read-write"}).status == 200
    return name


@pytest.mark.parametrize(
    ("method", "subresource", "text", "limit", "outcome"),
    [
        ("PUT", "tagging", "<Tagging><TagSet/></Tagging>", 128 * KIB, (204, None)),
        ("PUT", "cors", CORS, 64 * KIB, (200, None)),
        (
            "PUT",
            "lifecycle",
            f"<LifecycleConfiguration>{RULE.format('a', '')}</LifecycleConfiguration>",
            2 * MIB,
            (200, None),
        ),
        ("PUT", "replication", "<ReplicationConfiguration/>", 2 * MIB, (400, "MalformedXML")),
        ("POST", "delete", ONE_KEY.format(""), 8 * MIB, (200, None)),
    ],
    ids=["tagging", "cors", "lifecycle", "replication", "delete"],
)
def test_a_document_has_a_size_whether_or_not_it_declares_one(
    shared_node, raw, bucket, method, subresource, text, limit, outcome
):
    def send(size: int, **options: bool) -> Response:
        return raw.send(document(raw, method, f"/{bucket}", subresource, text.ljust(size), **options))

    assert send(limit).error == outcome
    with capped(shared_node, 48 * MIB):
        assert send(limit + 1, http_chunked=True).error == TOO_LONG
        with raw.connect() as connection:
            assert announce(connection, raw, method, bucket, subresource, limit + 1).error == TOO_LONG


def announce(connection: Connection, raw: RawClient, method: str, bucket: str, subresource: str, size: int) -> Response:
    """Asks whether it may send a document."""
    headers = {"content-length": str(size), "expect": "100-continue"}
    request = raw.build(method, f"/{bucket}", query={subresource: ""}, headers=headers, payload=Payload.UNSIGNED)
    connection.send(request.head())
    return connection.read_response()


def test_complete_reads_10000_parts_with_every_checksum_element(raw, bucket):
    upload = raw.request("POST", f"/{bucket}/k", query={"uploads": ""}).xml.findtext("UploadId")
    sums = "".join(f"<Checksum{name}/>" for name in ("CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"))
    parts = "".join(f"<Part><PartNumber>{n}</PartNumber><ETag>e</ETag>{sums}</Part>" for n in range(1, 10_001))
    body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
    assert raw.request("POST", f"/{bucket}/k", query={"uploadId": upload}, body=body).error == (400, "InvalidPart")


def test_a_file_name_cannot_be_multiplied(shared_node, raw, bucket):
    request = form(bucket, file_name="f" * 32_000)
    request.body = request.body.replace(b"\r\n\r\nk\r\n", b"\r\n\r\n" + b"${filename}" * 2900 + b"\r\n")
    with capped(shared_node):
        assert raw.send(request).status == 400


def test_a_list_of_empty_etags_takes_no_more_than_its_text(shared_node, raw, bucket):
    raw.request("PUT", f"/{bucket}/k")
    with capped(shared_node):
        reply = raw.send(
            delete(raw, bucket, f"<Delete><Object><Key>k</Key><ETag>{',' * 2 * MIB}</ETag></Object></Delete>")
        )
    assert reply.xml.findtext("Error/Code") == "PreconditionFailed"


def test_an_error_quotes_little_of_a_document(raw, bucket):
    reply = raw.send(lifecycle(raw, bucket, RULE.format("a" + "é" * 500_000, "")))
    assert reply.error == (400, "InvalidArgument")
    assert len(reply.body) < 65 * KIB


def test_slow_senders_of_documents_hold_a_budget_and_stop_no_one_else(shared_node, cleanup: ExitStack):
    first, second, third = (shared_node.raw(shared_node.create_tenant()) for _ in range(3))
    bucket = open_bucket(first, "slow-senders")

    def hold(raw: RawClient) -> tuple[int, str | None]:
        return announce(cleanup.enter_context(raw.connect()), raw, "POST", bucket, "delete", 8 * MIB).error

    large = ONE_KEY.format("").ljust(MIB)
    with capped(shared_node):
        for raw in (first, second):
            assert [hold(raw) for _ in range(20)] == [(100, None)] * 4 + [SLOW_DOWN] * 16
        assert hold(third) == SLOW_DOWN
        assert first.send(document(first, "POST", f"/{bucket}", "delete", large, http_chunked=True)).error == SLOW_DOWN
        # A small document whose tree is large.
        assert first.send(xml_nodes(first, bucket, 30_000)).error == SLOW_DOWN
        assert first.send(delete(first, bucket, ONE_KEY.format(""))).status == 200
        assert first.request("PUT", f"/{bucket}/k", body=bytes(MIB)).status == 200
    cleanup.close()
    wait_until(lambda: first.send(delete(first, bucket, large)).status == 200, "the budget to come back")


def test_slow_readers_of_documents_hold_the_same_budget(shared_node, tenant, cleanup: ExitStack):
    raw, bucket = shared_node.raw(tenant), shared_node.make_bucket(tenant)
    assert raw.send(lifecycle(raw, bucket, "".join(RULE.format(n, "a" * 1000) for n in range(1000)))).status == 200
    get = raw.build("GET", f"/{bucket}", query={"lifecycle": ""})
    # These leave room for one reply, and cost less to make than seventy more.
    for _ in range(4):
        assert announce(cleanup.enter_context(raw.connect()), raw, "POST", bucket, "delete", 8 * MIB).status == 100
    with capped(shared_node):
        reader = cleanup.enter_context(SlowReader(raw, get))
        head = reader.read_head()
        assert head.status == 200
        assert [raw.send(get).error for _ in range(3)] == [SLOW_DOWN] * 3
    reader.close()
    wait_until(lambda: raw.send(get).status == 200, "the budget to come back")


def test_a_core_runs_64_queries(shared_node, raw, bucket, cleanup: ExitStack):
    raw.request("PUT", f"/{bucket}/k", body=(b"a" * 999 + b"\n") * 100)
    query = document(raw, "POST", f"/{bucket}/k", "select", SELECT.format(f"SELECT _1{', _1' * 99} FROM S3Object"))
    with capped(shared_node, 256 * MIB):
        assert {cleanup.enter_context(SlowReader(raw, query)).read_head().status for _ in range(64)} == {200}
        assert raw.send(query).error == (503, "Busy")
    cleanup.close()
    wait_until(lambda: raw.send(sql_bytes(raw, bucket, 0)).status == 200, "the queries to end")


def test_slow_senders_and_readers_of_objects_hold_little_each(shared_node, raw, bucket, cleanup: ExitStack):
    raw.request("PUT", f"/{bucket}/k", body=bytes(16 * MIB), payload=Payload.UNSIGNED)
    headers = {"content-length": str(1024 * MIB), "expect": "100-continue"}
    put = raw.build("PUT", f"/{bucket}/slow", headers=headers, payload=Payload.UNSIGNED)
    with capped(shared_node, 128 * MIB):
        for _ in range(64):
            assert cleanup.enter_context(SlowReader(raw, raw.build("GET", f"/{bucket}/k"))).read_head().status == 200
            assert cleanup.enter_context(SlowReader(raw, put)).read_head().status == 100
        assert raw.request("PUT", f"/{bucket}/other", body=bytes(MIB)).status == 200
        assert raw.request("GET", f"/{bucket}/other").body == bytes(MIB)


def test_past_the_connection_limit_an_idle_connection_makes_way(make_node, cleanup: ExitStack):
    node = make_node(config='[http]\nmax_connections = 200\nidle_timeout = "1h"', **ONE_CORE)
    raw, check = node.raw(), Request("OPTIONS", "/", {"host": "h"}).encode()

    def served(connection: Connection) -> bool:
        connection.send(check)
        return connection.read_response().status in (200, 503)

    with capped(node):
        connections = [cleanup.enter_context(raw.connect()) for _ in range(199)]
        assert all(map(served, connections))
        connections.append(cleanup.enter_context(raw.connect()))
        assert all(map(served, connections))
        assert served(cleanup.enter_context(raw.connect()))
        assert connections[0].is_closed()
        assert served(connections[-1])


def test_clients_that_stall_are_dropped(make_node, cleanup: ExitStack):
    """That a client just inside each timeout is served needs an exact clock, so the simulator's tests show it."""
    node = make_node(**ONE_CORE)
    raw, bucket = node.raw(), node.make_bucket()
    raw.request("PUT", f"/{bucket}/k", body=bytes(2 * MIB))
    node.config = '[http]\nhead_timeout = "2s"\nidle_timeout = "4s"\nstall_timeout = "2s"'
    node.restart()

    def connect(data: bytes) -> Connection:
        connection = cleanup.enter_context(raw.connect())
        connection.send(data)
        return connection

    def is_reset(connection: Connection) -> bool:
        with suppress(ConnectionError):
            connection.send(b" ")
            return False
        return True

    with capped(node):
        reader = cleanup.enter_context(SlowReader(raw, raw.build("GET", f"/{bucket}/k")))
        head, idle = connect(b"GET / HTTP/1.1\r\n"), connect(b"")
        body = connect(raw.build("PUT", f"/{bucket}/cut", body=bytes(KIB)).encode()[:-1])
        blank_line = connect(raw.build("HEAD", f"/{bucket}").encode() + b"\r\n")
        for connection in (head, body):
            assert connection.read_response().error == (400, "RequestTimeout")
            assert connection.is_closed()
        assert idle.is_closed()
        wait_until(lambda: is_reset(reader), "the reader to be dropped")
        # It begins no request, so there is none to time out.
        assert blank_line.read_response("HEAD").status == 200
        assert blank_line.is_closed()


def test_extreme_values_get_an_answer_of_their_own(shared_node, raw, bucket):
    numbers = ["", "-1", "0", str(2**31), str(2**63 - 1), str(2**64 - 1), "9" * 30]
    dates = ["9999-12-31T23:59:59Z", "-009999-01-01T00:00:00Z", "Fri, 31 Dec 9999 23:59:59 GMT", "99991231T235959Z"]
    raw.request("PUT", f"/{bucket}/k", body=b"data")
    upload = {"uploadId": raw.request("POST", f"/{bucket}/k", query={"uploads": ""}).xml.findtext("UploadId")}
    copy, part = {"x-amz-copy-source": f"{bucket}/k"}, upload | {"partNumber": "1"}
    for value in [*numbers, *dates, "é" * 600, "%"]:
        span = f"bytes={value}-{value}"
        for method, key, query, sent in [
            ("GET", "", {"max-keys": value}, {}),
            ("GET", "", {"list-type": "2", "continuation-token": value}, {}),
            ("GET", "", {"versions": "", "key-marker": value, "version-id-marker": value}, {}),
            ("GET", "k", upload | {"max-parts": value, "part-number-marker": value}, {}),
            ("GET", "k", {"partNumber": value}, {}),
            ("GET", "k", {"versionId": value}, {}),
            ("GET", "k", {}, {"range": span, "if-modified-since": value}),
            ("GET", "k", {}, {"x-amz-date": value}),
            ("PUT", "k", part, copy | {"x-amz-copy-source-range": span}),
            ("PUT", "new", {}, {"x-amz-object-lock-mode": "GOVERNANCE", "x-amz-object-lock-retain-until-date": value}),
            ("PUT", "new", {}, {"x-amz-decoded-content-length": value, "content-encoding": "aws-chunked"}),
            ("DELETE", "k", {}, {"x-amz-if-match-size": value, "x-amz-if-match-last-modified-time": value}),
        ]:
            reply = raw.request(method, f"/{bucket}/{key}", query=query, headers=sent, payload=Payload.UNSIGNED)
            assert reply.status < 500, (method, query, sent)
        presigned = {"AWSAccessKeyId": shared_node.root.access_key, "Expires": value, "Signature": value}
        assert replace(raw, account=None).request("GET", f"/{bucket}/k", query=presigned).status == 403
