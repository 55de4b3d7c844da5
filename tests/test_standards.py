"""Corners of HTTP's and Amazon's references that common clients do not reach."""

import base64
import hmac
from dataclasses import replace

from testbed import Node, Payload, RawClient, Request, Response


def with_line(request: Request, name: str, value: str) -> Request:
    """Adds a second header of a name, which a dict holds only in another case."""
    return replace(request, headers=request.headers | {name.upper(): value})


def post(node: Node, bucket: str, conditions: str, fields: dict[str, str]) -> Response:
    text = f'{{"expiration": "2999-01-01T00:00:00Z", "conditions": [{{"bucket": "{bucket}"}}, {conditions}]}}'
    policy = base64.b64encode(text.encode())
    signature = base64.b64encode(hmac.digest(node.root.secret_key.encode(), policy, "sha1"))
    signed = {"AWSAccessKeyId": node.root.access_key, "policy": policy.decode(), "signature": signature.decode()}
    return replace(node.raw(), account=None).post_form(f"/{bucket}", fields | signed, b"data", "cat.png")


def test_every_field_of_a_form_gets_the_file_name_before_it_is_judged(shared_node: Node, raw: RawClient, bucket: str):
    conditions = '{"key": "in/cat.png"}, {"x-amz-meta-name": "cat.png"}'
    fields = {"key": "in/${filename}", "x-amz-meta-name": "${filename}"}
    assert post(shared_node, bucket, conditions, fields).status == 204
    assert raw.request("HEAD", f"/{bucket}/in/cat.png").headers["x-amz-meta-name"] == "cat.png"


def test_a_forms_policy_has_amazons_escapes_and_may_end_a_list_with_a_comma(shared_node: Node, bucket: str):
    for conditions, key in [
        (r'["eq", "$key", "\$1\v"]', "$1\v"),
        ('["eq", "$key", "k"],\n ', "k"),
        (r'["eq", "$key", "\\$\",]"]', '\\$",]'),
    ]:
        assert post(shared_node, bucket, conditions, {"key": key}).status == 204, conditions


def test_a_condition_may_take_two_lines(shared_node: Node):
    anyone, path = replace(shared_node.raw(), account=None), f"/{shared_node.make_bucket(ACL='public-read-write')}/k"
    etag = anyone.request("PUT", path).headers["etag"]
    request = anyone.build("PUT", path, headers={"if-none-match": '"other"'})
    assert anyone.send(with_line(request, "if-none-match", etag)).error == (412, "PreconditionFailed")


def test_aws_chunked_on_a_second_line_is_still_framing(shared_node: Node, raw: RawClient):
    anyone, path = replace(raw, account=None), f"/{shared_node.make_bucket(ACL='public-read-write')}/k"
    headers = {"content-encoding": "gzip", "x-amz-decoded-content-length": "4"}
    request = anyone.build("PUT", path, headers=headers, body=b"4\r\ndata\r\n0\r\n\r\n", payload=Payload.UNSIGNED)
    assert anyone.send(with_line(request, "content-encoding", "aws-chunked")).status == 200
    assert raw.request("GET", path).body == b"data"


def test_a_405_names_the_methods_that_are_allowed(raw: RawClient, bucket: str):
    reply = raw.request("DELETE", f"/{bucket}", query={"versioning": ""})
    assert (reply.status, reply.headers["allow"]) == (405, "GET, PUT")
    assert "GET" in raw.request("BREW", f"/{bucket}").headers["allow"]
