"""Version ids on every call that takes one, delete markers, and Object Lock on a version."""

from datetime import UTC, datetime, timedelta

import pytest

from testbed import checksum, refused, wait_until

LATER = datetime(2100, 1, 1, tzinfo=UTC)
MODE, UNTIL, HOLD = (f"x-amz-object-lock-{name}" for name in ("mode", "retain-until-date", "legal-hold"))


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def version_ids(s3, bucket, kind="Versions"):
    return [entry["VersionId"] for entry in s3.list_object_versions(Bucket=bucket).get(kind, [])]


@pytest.fixture
def where(s3, bucket):
    """A key in a versioned bucket."""
    set_versioning(s3, bucket, "Enabled")
    return {"Bucket": bucket, "Key": "k"}


@pytest.fixture
def locked(shared_node):
    """A key in a bucket with Object Lock."""
    return {"Bucket": shared_node.make_bucket(ObjectLockEnabledForBucket=True), "Key": "k"}


def put(s3, where, **options):
    """The arguments that name a new version."""
    return where | {"VersionId": s3.put_object(**where, **options)["VersionId"]}


def test_an_unversioned_bucket_shows_no_ids(s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    replies = [s3.put_object(**where), s3.head_object(**where), s3.delete_object(**where)]
    assert not any("VersionId" in reply or "DeleteMarker" in reply for reply in replies)


def test_each_call_acts_on_the_version_that_it_names(s3, where):
    old, new = put(s3, where, Body=b"old"), put(s3, where, Body=b"newer")
    assert s3.head_object(**where)["VersionId"] == new["VersionId"]
    assert s3.get_object(**old)["Body"].read() == b"old"
    assert s3.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])["ObjectSize"] == 3
    tags = [{"Key": "a", "Value": "b"}]
    assert s3.put_object_tagging(**old, Tagging={"TagSet": tags})["VersionId"] == old["VersionId"]
    assert (s3.get_object_tagging(**old)["TagSet"], s3.get_object_tagging(**where)["TagSet"]) == (tags, [])

    restored = s3.copy_object(**where, CopySource=old)
    assert restored["CopySourceVersionId"] == old["VersionId"]
    assert "DeleteMarker" not in s3.delete_object(**old)
    assert version_ids(s3, where["Bucket"]) == [restored["VersionId"], new["VersionId"]]
    assert s3.get_object(**where)["Body"].read() == b"old"
    with refused(404, "NoSuchVersion"):
        s3.get_object(**old)
    with refused(400, "InvalidArgument"):
        s3.get_object(**where, VersionId="nonsense")


def test_a_marker_hides_a_key_until_it_is_removed(s3, raw, where):
    put(s3, where, Body=b"x")
    deleted = s3.delete_object(**where)
    marker, path = where | {"VersionId": deleted["VersionId"]}, f"/{where['Bucket']}/k"
    assert deleted["DeleteMarker"]
    for method, query, status in [
        ("GET", {}, 404),
        ("HEAD", {}, 404),
        ("GET", {"versionId": marker["VersionId"]}, 405),
        *((method, {"tagging": ""}, 405) for method in ("GET", "PUT", "DELETE")),
    ]:
        reply = raw.request(method, path, query=query, body=b"<Tagging><TagSet/></Tagging>" if method == "PUT" else b"")
        assert (reply.status, reply.headers["x-amz-delete-marker"]) == (status, "true"), (method, query)
    with refused(404, "NoSuchKey"):
        s3.copy_object(Bucket=where["Bucket"], Key="copy", CopySource=where)
    with refused(400, "InvalidRequest"):
        s3.copy_object(Bucket=where["Bucket"], Key="copy", CopySource=marker)
    assert s3.delete_object(**marker)["DeleteMarker"]
    assert s3.get_object(**where)["Body"].read() == b"x"


def test_while_suspended_a_write_or_a_marker_replaces_the_null_version(s3, where):
    bucket, kept = where["Bucket"], put(s3, where, Body=b"kept")
    set_versioning(s3, bucket, "Suspended")
    s3.put_object(**where, Body=b"first")
    assert s3.copy_object(**where, CopySource=kept)["VersionId"] == "null"
    assert version_ids(s3, bucket) == ["null", kept["VersionId"]]
    deleted = s3.delete_object(**where)
    assert (deleted["VersionId"], deleted["DeleteMarker"]) == ("null", True)
    assert (version_ids(s3, bucket), version_ids(s3, bucket, "DeleteMarkers")) == ([kept["VersionId"]], ["null"])


def test_delete_objects_reports_markers_that_it_adds_and_removes(s3, where):
    def delete(**entry):
        return s3.delete_objects(Bucket=where["Bucket"], Delete={"Objects": [{"Key": "k", **entry}]})["Deleted"][0]

    added = delete()
    marker = added["DeleteMarkerVersionId"]
    assert added == {"Key": "k", "DeleteMarker": True, "DeleteMarkerVersionId": marker}
    assert delete(VersionId=marker) == added | {"VersionId": marker}


@pytest.mark.parametrize(
    "headers",
    [
        {MODE: "GOVERNANCE"},
        {UNTIL: "2100-01-01T00:00:00Z"},
        {MODE: "governance", UNTIL: "2100-01-01T00:00:00Z"},
        {MODE: "GOVERNANCE", UNTIL: "2020-08-10T21:46:00Z"},
        {MODE: "GOVERNANCE", UNTIL: "2100-01-01"},
        {MODE: "GOVERNANCE", UNTIL: "Fri, 01 Jan 2100 00:00:00 GMT"},
        {HOLD: "on"},
    ],
)
def test_bad_lock_headers_store_nothing(s3, raw, locked, headers):
    reply = raw.request("PUT", f"/{locked['Bucket']}/k", headers=headers | {"content-md5": checksum("md5", b"")})
    assert reply.error == (400, "InvalidArgument")
    assert version_ids(s3, locked["Bucket"]) == []


def test_lock_headers_need_a_lock_bucket_and_on_a_put_a_digest(raw, bucket, locked):
    lock, path = {MODE: "GOVERNANCE", UNTIL: "2100-01-01T00:00:00.123456Z", HOLD: "OFF"}, f"/{locked['Bucket']}/k"
    md5, crc = {"content-md5": checksum("md5", b"")}, {"x-amz-checksum-crc32": checksum("crc32", b"")}
    assert raw.request("PUT", f"/{bucket}/k", headers=lock | md5).error == (400, "InvalidRequest")
    assert raw.request("PUT", path, headers=lock).error == (400, "InvalidRequest")
    assert [raw.request("PUT", path, headers=lock | digest).status for digest in (md5, crc)] == [200, 200]
    assert raw.request("POST", path, query={"uploads": ""}, headers=lock).status == 200
    assert raw.request("PUT", f"{path}2", headers=lock | {"x-amz-copy-source": path}).status == 200
    assert raw.request("HEAD", f"{path}2").headers.items() >= (lock | {UNTIL: "2100-01-01T00:00:00.123Z"}).items()
    raw.request("PUT", f"{path}3", headers={"x-amz-copy-source": path})
    assert MODE not in raw.request("HEAD", f"{path}3").headers


@pytest.mark.parametrize("mode", ["GOVERNANCE", "COMPLIANCE"])
@pytest.mark.parametrize("change", ["delete", "delete in bulk", "shorten", "remove", "switch mode"])
def test_only_governance_gives_way_and_only_to_a_bypass(s3, locked, mode, change):
    version = put(s3, locked, ObjectLockMode=mode, ObjectLockRetainUntilDate=LATER - timedelta(days=1))
    retention = {"Mode": mode, "RetainUntilDate": LATER}
    s3.put_object_retention(**version, Retention=retention)
    loosened = {
        "shorten": retention | {"RetainUntilDate": LATER - timedelta(milliseconds=1)},
        "remove": {},
        "switch mode": retention | {"Mode": "COMPLIANCE" if mode == "GOVERNANCE" else "GOVERNANCE"},
    }

    def is_allowed(bypass):
        options = {"BypassGovernanceRetention": bypass}
        try:
            if change == "delete in bulk":
                objects = [{"Key": "k", "VersionId": version["VersionId"]}]
                return "Errors" not in s3.delete_objects(
                    Bucket=locked["Bucket"], Delete={"Objects": objects}, **options
                )
            if change == "delete":
                return bool(s3.delete_object(**version, **options))
            return bool(s3.put_object_retention(**version, Retention=loosened[change], **options))
        except s3.exceptions.ClientError as error:
            assert error.response["Error"]["Code"] == "AccessDenied"
            return False

    assert not is_allowed(bypass=False)
    assert s3.get_object_retention(**version)["Retention"] == retention
    assert is_allowed(bypass=True) == (mode == "GOVERNANCE")


def test_a_legal_hold_stops_even_a_bypass_but_not_a_marker(s3, locked):
    version = put(s3, locked)
    with refused(404, "NoSuchObjectLockConfiguration"):
        s3.get_object_legal_hold(**version)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "ON"})
    assert s3.delete_object(**locked)["DeleteMarker"]
    with refused(403, "AccessDenied"):
        s3.delete_object(**version, BypassGovernanceRetention=True)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": "OFF"}
    s3.delete_object(**version)
    assert version_ids(s3, locked["Bucket"]) == []


def test_a_retention_ends(s3, raw, locked):
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=5)
    version = put(s3, locked, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=until)
    path, query = f"/{locked['Bucket']}/k", {"versionId": version["VersionId"]}
    wait_until(lambda: raw.request("DELETE", path, query=query).status == 204, "the retention to end")
    assert datetime.now(UTC) >= until


def test_a_default_retention_applies_to_new_versions_that_name_none(s3, locked):
    before = put(s3, locked)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.put_object_lock_configuration(Bucket=locked["Bucket"], ObjectLockConfiguration=configuration)
    head = s3.head_object(**put(s3, locked))
    assert (head["ObjectLockRetainUntilDate"] - head["LastModified"]).days == 2
    own = put(s3, locked, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=LATER)
    assert s3.get_object_retention(**own)["Retention"] == {"Mode": "COMPLIANCE", "RetainUntilDate": LATER}
    with refused(404, "NoSuchObjectLockConfiguration"):
        s3.get_object_retention(**before)
