"""Lifecycle rules on the wire and at work. Rules that count days are run on the simulator's clock, in the grid."""

from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any

import pytest

from testbed import MIB, Node, random_bytes, refused, wait_until

PAST = datetime(2020, 1, 1, tzinfo=UTC)
TAG = {"Key": "class", "Value": "temporary"}


def rule(**fields: Any) -> dict[str, Any]:
    made = {"ID": "rule", "Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}} | fields
    return {name: value for name, value in made.items() if value is not None}


def put_rules(s3: Any, bucket: str, *rules: dict[str, Any], **options: Any) -> None:
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": list(rules)}, **options)


def keys(s3: Any, bucket: str) -> set[str]:
    return {each["Key"] for each in s3.list_objects_v2(Bucket=bucket).get("Contents", [])}


def test_rules_come_back_as_they_were_put(s3: Any, bucket: str) -> None:
    everything = {"Prefix": "a<", "Tags": [TAG], "ObjectSizeGreaterThan": 1, "ObjectSizeLessThan": 9}
    rules = [
        rule(ID="a" * 255, Filter={"And": everything}, Expiration={"Date": PAST}, Status="Disabled"),
        rule(ID="b", Filter=None, Prefix="", Expiration={"ExpiredObjectDeleteMarker": True}),
        rule(
            ID="c",
            Filter={"Tag": TAG},
            NoncurrentVersionExpiration={"NoncurrentDays": 2, "NewerNoncurrentVersions": 100},
        ),
        rule(ID="d", Expiration=None, AbortIncompleteMultipartUpload={"DaysAfterInitiation": 3}),
    ]
    for size in ("all_storage_classes_128K", "varies_by_storage_class"):
        put_rules(s3, bucket, *rules, TransitionDefaultMinimumObjectSize=size)
        reply = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
        assert (reply["Rules"], reply["TransitionDefaultMinimumObjectSize"]) == (rules, size)


def test_a_bucket_has_up_to_1000_rules(s3: Any, bucket: str) -> None:
    rules = [rule(ID=str(number)) for number in range(1001)]
    put_rules(s3, bucket, *rules[:1000])
    with refused(400, "MalformedXML"):
        put_rules(s3, bucket, *rules)
    assert len(s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]) == 1000


@pytest.mark.parametrize(
    ("fields", "status", "code"),
    [
        ({"ID": "a" * 256}, 400, "InvalidArgument"),
        ({"Expiration": {"Days": 0}}, 400, "InvalidArgument"),
        ({"Expiration": {"Date": PAST + timedelta(seconds=1)}}, 400, "InvalidArgument"),
        ({"Expiration": {"Days": 1, "Date": PAST}}, 400, "MalformedXML"),
        ({"Filter": None}, 400, "MalformedXML"),
        ({"Filter": {"Prefix": "a", "Tag": TAG}}, 400, "MalformedXML"),
        ({"Filter": {"And": {"ObjectSizeGreaterThan": 5, "ObjectSizeLessThan": 5}}}, 400, "InvalidArgument"),
        ({"Filter": {"Tag": TAG}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}, 400, "InvalidRequest"),
        (
            {"NoncurrentVersionExpiration": {"NoncurrentDays": 1, "NewerNoncurrentVersions": 101}},
            400,
            "InvalidArgument",
        ),
        ({"Transitions": [{"Days": 30, "StorageClass": "GLACIER"}]}, 501, "XNotImplemented"),
    ],
)
def test_a_faulty_rule_is_refused(s3: Any, bucket: str, fields: dict[str, Any], status: int, code: str) -> None:
    with refused(status, code):
        put_rules(s3, bucket, rule(**fields))


def test_the_expiration_header_gives_the_earliest_rule(s3: Any, bucket: str) -> None:
    put_rules(s3, bucket, rule(Expiration={"Days": 9}), rule(ID="soon", Filter={"Prefix": "k"}, Expiration={"Days": 2}))
    before = datetime.now(UTC) - timedelta(milliseconds=1)
    header = s3.put_object(Bucket=bucket, Key="k")["Expiration"]
    head = s3.head_object(Bucket=bucket, Key="k")
    assert head["Expiration"] == header == s3.get_object(Bucket=bucket, Key="k")["Expiration"]
    _, date, _, rule_id, _ = header.split('"')
    # Last-Modified is the ingest time rounded down to the second, and the expiry date rounds it up.
    assert before <= parsedate_to_datetime(date) - timedelta(days=2) <= head["LastModified"] + timedelta(seconds=1)
    assert rule_id == "soon"


def test_a_new_rule_expires_what_its_filter_picks_and_no_more(s3: Any, bucket: str) -> None:
    tagged = "class=temporary"
    for key, size, tags in [
        ("tmp/goes", 5, tagged),
        ("tmp/small", 4, tagged),
        ("tmp/large", 6, tagged),
        ("tmp/untagged", 5, "class=other"),
        ("elsewhere", 5, tagged),
        ("z-last", 5, tagged),
    ]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"x" * size, Tagging=tags)
    picks = {"Prefix": "tmp/", "Tags": [TAG], "ObjectSizeGreaterThan": 4, "ObjectSizeLessThan": 6}
    put_rules(
        s3,
        bucket,
        rule(Filter={"And": picks}, Expiration={"Date": PAST}),
        rule(ID="last", Filter={"Prefix": "z-"}, Expiration={"Date": PAST}),
        rule(ID="off", Status="Disabled", Expiration={"Date": PAST}),
        rule(ID="tomorrow"),
    )
    wait_until(lambda: not {"tmp/goes", "z-last"} & keys(s3, bucket), "the rules to act")
    assert keys(s3, bucket) == {"tmp/small", "tmp/large", "tmp/untagged", "elsewhere"}


def test_with_versioning_expiry_adds_a_marker_and_lone_markers_go(s3: Any, bucket: str) -> None:
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = s3.put_object(Bucket=bucket, Key="object", Body=b"x")["VersionId"]
    s3.delete_object(Bucket=bucket, Key="lone")
    put_rules(
        s3,
        bucket,
        rule(Filter={"Prefix": "object"}, Expiration={"Date": PAST}),
        rule(ID="markers", Expiration={"ExpiredObjectDeleteMarker": True}),
    )

    def markers() -> list[str]:
        return [each["Key"] for each in s3.list_object_versions(Bucket=bucket).get("DeleteMarkers", [])]

    wait_until(lambda: markers() == ["object"], "the rules to act")
    assert s3.get_object(Bucket=bucket, Key="object", VersionId=version)["Body"].read() == b"x"


def test_expiry_frees_the_space(node: Node) -> None:
    def used_bytes() -> int:
        return sum(disk["used_bytes"] for disk in node.status()["disks"])

    s3, bucket, empty = node.s3(), node.make_bucket(), used_bytes()
    s3.put_object(Bucket=bucket, Key="k", Body=random_bytes(32 * MIB))
    wait_until(lambda: used_bytes() >= empty + 32 * MIB, "the object to be counted")
    put_rules(s3, bucket, rule(Expiration={"Date": PAST}))
    wait_until(lambda: used_bytes() < empty + 8 * MIB, "the space to come back", timeout_s=180)
