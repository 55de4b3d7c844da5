"""Every operation is refused to those with no right to it, and is opened by exactly the action that its row names."""

import re
from dataclasses import dataclass, field, replace

import pytest

from testbed import Account, Node, Response, checksum, unique_name
from testbed.access import allow, make_user, set_rights
from testbed.node import REPOSITORY


@dataclass
class Row:
    """`request` is a method and a target, in which B, K, V and U stand for the bucket, key, version and upload."""

    request: str
    action: str
    answer: int = 200
    """What a caller with the right gets."""
    body: str = ""
    headers: dict[str, str] = field(default_factory=dict)


def xml(path: str, text: str = "") -> str:
    """`xml("A/B", "x")` is `<A><B>x</B></A>`."""
    for name in reversed(path.split("/")):
        text = f"<{name}>{text}</{name}>"
    return text


TAGS = xml("Tagging/TagSet/Tag", xml("Key", "k") + xml("Value", "v"))
POLICY = '{"Statement":{"Effect":"Deny","Principal":"*","Action":"s3:RestoreObject","Resource":"*"}}'
LIFECYCLE = xml("LifecycleConfiguration/Rule", xml("Filter") + xml("Status", "Enabled") + xml("Expiration/Days", "9"))
ENCRYPTION = xml("ServerSideEncryptionConfiguration/Rule/ApplyServerSideEncryptionByDefault/SSEAlgorithm", "AES256")
CORS = xml("CORSConfiguration/CORSRule", xml("AllowedOrigin", "*") + xml("AllowedMethod", "GET"))
RETENTION = xml("Retention", xml("Mode", "GOVERNANCE") + xml("RetainUntilDate", "2099-01-01T00:00:00Z"))
PARTS = xml("CompleteMultipartUpload/Part", xml("PartNumber", "1") + xml("ETag", "9dd4e461268c8034f5c8564e155c67a6"))
SELECT = xml(
    "SelectObjectContentRequest",
    xml("Expression", "SELECT * FROM S3Object")
    + xml("ExpressionType", "SQL")
    + xml("InputSerialization/CSV")
    + xml("OutputSerialization/CSV"),
)
PRIVATE, COPY = {"x-amz-acl": "private"}, {"x-amz-copy-source": "B/K"}

ROWS = {
    "ListBuckets": Row("GET /", "ListAllMyBuckets"),
    "GetStorageUsage": Row("GET /?x-ntap-sg-usage", "ListAllMyBuckets"),
    "CreateBucket": Row("PUT /B", "CreateBucket"),
    "DeleteBucket": Row("DELETE /B", "DeleteBucket", 409),
    "HeadBucket": Row("HEAD /B", "ListBucket"),
    "GetBucketLocation": Row("GET /B?location", "GetBucketLocation"),
    "GetBucketVersioning": Row("GET /B?versioning", "GetBucketVersioning"),
    "PutBucketVersioning": Row(
        "PUT /B?versioning", "PutBucketVersioning", body=xml("VersioningConfiguration/Status", "Enabled")
    ),
    "GetObjectLockConfiguration": Row("GET /B?object-lock", "GetBucketObjectLockConfiguration"),
    "PutObjectLockConfiguration": Row(
        "PUT /B?object-lock",
        "PutBucketObjectLockConfiguration",
        body=xml("ObjectLockConfiguration/ObjectLockEnabled", "Enabled"),
    ),
    "GetBucketLifecycle": Row("GET /B?lifecycle", "GetLifecycleConfiguration", 404),
    "PutBucketLifecycle": Row("PUT /B?lifecycle", "PutLifecycleConfiguration", body=LIFECYCLE),
    "DeleteBucketLifecycle": Row("DELETE /B?lifecycle", "PutLifecycleConfiguration", 204),
    "GetBucketEncryption": Row("GET /B?encryption", "GetEncryptionConfiguration", 404),
    "PutBucketEncryption": Row("PUT /B?encryption", "PutEncryptionConfiguration", body=ENCRYPTION),
    "DeleteBucketEncryption": Row("DELETE /B?encryption", "PutEncryptionConfiguration", 204),
    "GetBucketPolicy": Row("GET /B?policy", "GetBucketPolicy", 404),
    "PutBucketPolicy": Row("PUT /B?policy", "PutBucketPolicy", 204, POLICY),
    "DeleteBucketPolicy": Row("DELETE /B?policy", "DeleteBucketPolicy", 204),
    "GetBucketPolicyStatus": Row("GET /B?policyStatus", "GetBucketPolicyStatus"),
    "GetBucketAcl": Row("GET /B?acl", "GetBucketAcl"),
    "PutBucketAcl": Row("PUT /B?acl", "PutBucketAcl", headers=PRIVATE),
    "GetPublicAccessBlock": Row("GET /B?publicAccessBlock", "GetBucketPublicAccessBlock", 404),
    "PutPublicAccessBlock": Row(
        "PUT /B?publicAccessBlock", "PutBucketPublicAccessBlock", body=xml("PublicAccessBlockConfiguration")
    ),
    "DeletePublicAccessBlock": Row("DELETE /B?publicAccessBlock", "PutBucketPublicAccessBlock", 204),
    "GetBucketOwnershipControls": Row("GET /B?ownershipControls", "GetBucketOwnershipControls", 404),
    "PutBucketOwnershipControls": Row(
        "PUT /B?ownershipControls",
        "PutBucketOwnershipControls",
        body=xml("OwnershipControls/Rule/ObjectOwnership", "ObjectWriter"),
    ),
    "DeleteBucketOwnershipControls": Row("DELETE /B?ownershipControls", "PutBucketOwnershipControls", 204),
    "GetBucketTagging": Row("GET /B?tagging", "GetBucketTagging", 404),
    "PutBucketTagging": Row("PUT /B?tagging", "PutBucketTagging", 204, TAGS),
    "DeleteBucketTagging": Row("DELETE /B?tagging", "PutBucketTagging", 204),
    "GetBucketCors": Row("GET /B?cors", "GetBucketCORS", 404),
    "PutBucketCors": Row("PUT /B?cors", "PutBucketCORS", body=CORS),
    "DeleteBucketCors": Row("DELETE /B?cors", "PutBucketCORS", 204),
    "GetBucketReplication": Row("GET /B?replication", "GetReplicationConfiguration", 404),
    "PutBucketReplication": Row("PUT /B?replication", "PutReplicationConfiguration", 400),
    "DeleteBucketReplication": Row("DELETE /B?replication", "PutReplicationConfiguration", 204),
    "GetBucketConsistency": Row("GET /B?x-ntap-sg-consistency", "GetBucketConsistency"),
    "PutBucketConsistency": Row("PUT /B?x-ntap-sg-consistency=all", "PutBucketConsistency"),
    "GetBucketLastAccessTime": Row("GET /B?x-ntap-sg-lastaccesstime", "GetBucketLastAccessTime"),
    "PutBucketLastAccessTime": Row("PUT /B?x-ntap-sg-lastaccesstime=enabled", "PutBucketLastAccessTime"),
    "GetBucketCompliance": Row("GET /B?x-ntap-sg-compliance", "GetBucketCompliance", 404),
    "GetBucketAccelerate": Row("GET /B?accelerate", "GetAccelerateConfiguration"),
    "GetBucketLogging": Row("GET /B?logging", "GetBucketLogging"),
    "GetBucketNotification": Row("GET /B?notification", "GetBucketNotification"),
    "GetBucketRequestPayment": Row("GET /B?requestPayment", "GetBucketRequestPayment"),
    "GetBucketWebsite": Row("GET /B?website", "GetBucketWebsite", 404),
    "ListObjects": Row("GET /B", "ListBucket"),
    "ListObjectsV2": Row("GET /B?list-type=2", "ListBucket"),
    "ListObjectVersions": Row("GET /B?versions", "ListBucketVersions"),
    "ListMultipartUploads": Row("GET /B?uploads", "ListBucketMultipartUploads"),
    "PostObject": Row("FORM /B", "PutObject", 204),
    "PutObject": Row("PUT /B/K", "PutObject", body="x"),
    "CopyObject": Row("PUT /B/copy", "PutObject GetObject", headers=COPY),
    "GetObject": Row("GET /B/K", "GetObject"),
    "GetObject by version": Row("GET /B/K?versionId=V", "GetObjectVersion"),
    "HeadObject": Row("HEAD /B/K", "GetObject"),
    "GetObjectAttributes": Row("GET /B/K?attributes", "GetObject", headers={"x-amz-object-attributes": "ETag"}),
    "SelectObjectContent": Row("POST /B/K?select&select-type=2", "GetObject", body=SELECT),
    "RestoreObject": Row("POST /B/K?restore", "RestoreObject", 403, xml("RestoreRequest/Days", "1")),
    "DeleteObject": Row("DELETE /B/K", "DeleteObject", 204),
    "DeleteObject by version": Row("DELETE /B/K?versionId=V", "DeleteObjectVersion", 204),
    "DeleteObjects": Row("POST /B?delete", "DeleteObject", body=xml("Delete/Object/Key", "K")),
    "GetObjectAcl": Row("GET /B/K?acl", "GetObjectAcl"),
    "GetObjectAcl by version": Row("GET /B/K?acl&versionId=V", "GetObjectVersionAcl"),
    "PutObjectAcl": Row("PUT /B/K?acl", "PutObjectAcl", headers=PRIVATE),
    "PutObjectAcl by version": Row("PUT /B/K?acl&versionId=V", "PutObjectVersionAcl", headers=PRIVATE),
    "GetObjectTagging": Row("GET /B/K?tagging", "GetObjectTagging"),
    "PutObjectTagging": Row("PUT /B/K?tagging", "PutObjectTagging", body=TAGS),
    "PutObjectTagging by version": Row("PUT /B/K?tagging&versionId=V", "PutObjectVersionTagging", body=TAGS),
    "DeleteObjectTagging": Row("DELETE /B/K?tagging", "DeleteObjectTagging", 204),
    "GetObjectRetention": Row("GET /B/K?retention", "GetObjectRetention", 404),
    "PutObjectRetention": Row("PUT /B/K?retention", "PutObjectRetention", body=RETENTION),
    "GetObjectLegalHold": Row("GET /B/K?legal-hold", "GetObjectLegalHold", 404),
    "PutObjectLegalHold": Row("PUT /B/K?legal-hold", "PutObjectLegalHold", body=xml("LegalHold/Status", "OFF")),
    "CreateMultipartUpload": Row("POST /B/K?uploads", "PutObject"),
    "UploadPart": Row("PUT /B/K?uploadId=U&partNumber=2", "PutObject", body="x"),
    "UploadPartCopy": Row("PUT /B/K?uploadId=U&partNumber=2", "PutObject GetObject", headers=COPY),
    "CompleteMultipartUpload": Row("POST /B/K?uploadId=U", "PutObject", body=PARTS),
    "AbortMultipartUpload": Row("DELETE /B/K?uploadId=U", "AbortMultipartUpload", 204),
    "ListParts": Row("GET /B/K?uploadId=U", "ListMultipartUploadParts"),
}


def test_every_routed_operation_has_a_row() -> None:
    router = (REPOSITORY / "node/s3/src/router.rs").read_text()
    routed = re.findall(r"^    (\w+): ", router.partition("\noperations! {")[2].partition("\n}")[0], re.MULTILINE)
    assert set(routed) == {name.split()[0] for name in ROWS}


@dataclass
class Cast:
    node: Node
    owner: Account
    stranger: Account
    no_rights: Account
    revoked: Account
    user: Account


@pytest.fixture(scope="module")
def cast(shared_node: Node) -> Cast:
    owner = shared_node.create_tenant()
    key = shared_node.admin_json("key", "create", owner.name)
    revoked = Account(key["access_key"], key["secret_key"])
    shared_node.s3(revoked).list_buckets()
    shared_node.admin("key", "revoke", revoked.access_key, "--yes")
    users = [make_user(shared_node, owner) for _ in range(2)]
    return Cast(shared_node, owner, shared_node.create_tenant(), users[0], revoked, users[1])


class Scene:
    """A bucket with Object Lock, one object and one upload."""

    def __init__(self, cast: Cast) -> None:
        self.node, self.bucket, self.raw = cast.node, unique_name(), cast.node.raw(cast.owner)
        path = f"/{self.bucket}"
        assert self.raw.request("PUT", path, headers={"x-amz-bucket-object-lock-enabled": "true"}).status == 200
        version = self.raw.request("PUT", f"{path}/K", body=b"x").headers["x-amz-version-id"]
        upload = self.raw.request("POST", f"{path}/K", query={"uploads": ""}).xml.findtext("UploadId", "")
        self.raw.request("PUT", f"{path}/K", query={"uploadId": upload, "partNumber": "1"}, body=b"x")
        self.values = {"V": version, "U": upload, "B/K": f"{self.bucket}/K"}

    def contents(self) -> list[bytes]:
        return [self.raw.request("GET", f"/{self.bucket}", query={what: ""}).body for what in ("versions", "uploads")]

    def send(self, row: Row, caller: Account | None) -> Response:
        method, target = row.request.split()
        path, _, query = target.partition("?")
        path, raw = path.replace("/B", f"/{self.bucket}"), replace(self.raw, account=caller)
        if method == "FORM":
            fields = (
                self.node.s3(caller).generate_presigned_post(self.bucket, "K")["fields"] if caller else {"key": "K"}
            )
            return replace(raw, account=None).post_form(path, fields, b"x")
        pairs = (pair.partition("=") for pair in query.split("&") if pair)
        headers = {name: self.values.get(value, value) for name, value in row.headers.items()}
        body = row.body.encode()
        headers |= {"content-md5": checksum("md5", body)} if body else {}
        parameters = {name: self.values.get(value, value) for name, _, value in pairs}
        return raw.request(method, path, query=parameters, headers=headers, body=body)


def is_denied(response: Response) -> bool:
    """A HEAD has no body, and DeleteObjects answers for each key."""
    return (response.status == 403 and not response.body) or b"<Code>AccessDenied</Code>" in response.body


@pytest.mark.parametrize("name", ROWS)
def test_only_its_own_action_opens_an_operation(cast: Cast, name: str) -> None:
    row, scene = ROWS[name], Scene(cast)
    before = scene.contents()

    for caller in (None, cast.no_rights):
        response = scene.send(row, caller)
        assert response.status == 403 and is_denied(response), caller
    response = scene.send(row, cast.revoked)
    assert response.status == 403 and (not response.body or response.error[1] == "InvalidAccessKeyId")

    response = scene.send(row, cast.stranger)
    if name == "CreateBucket":
        assert response.error == (409, "BucketAlreadyExists")
    elif row.action == "ListAllMyBuckets":
        assert response.status == 200 and scene.bucket.encode() not in response.body
    else:
        assert response.status == 403 and is_denied(response)

    actions = [f"s3:{action}" for action in row.action.split()]
    for action in actions:
        set_rights(cast.node, cast.user, {"Effect": "Allow", "NotAction": action, "Resource": "*"})
        assert is_denied(scene.send(row, cast.user)), f"allowed without {action}"
    assert scene.contents() == before

    set_rights(cast.node, cast.user, allow(actions))
    response = scene.send(row, cast.user)
    assert response.status == row.answer and not is_denied(response), response.body
