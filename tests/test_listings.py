"""ListObjects, ListObjectsV2 and ListObjectVersions, compared with a plain model."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

LISTINGS = [{}, {"list-type": "2"}, {"versions": ""}]


def fill(raw, bucket, keys):
    replies = ThreadPoolExecutor(8).map(lambda key: raw.request("PUT", f"/{bucket}/{key}"), keys)
    assert {reply.status for reply in replies} == {200}


def model(keys, prefix, delimiter, after):
    """The keys and the common prefixes that a whole listing holds."""
    plain, common = [], set()
    for key in sorted(keys, key=str.encode):
        head, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else ("", "", "")
        name = prefix + head + found if found else key
        if key.startswith(prefix) and name.encode() > after.encode():
            common.add(name) if found else plain.append(name)
    return plain, sorted(common, key=str.encode)


@pytest.mark.parametrize(
    ("operation", "marker", "entries"),
    [
        ("list_objects", "Marker", "Contents"),
        ("list_objects_v2", "StartAfter", "Contents"),
        ("list_object_versions", "KeyMarker", "Versions"),
    ],
)
def test_paged_listings_agree_with_a_model(s3, raw, bucket, operation, marker, entries):
    draw = random.Random(operation)

    def text(most):
        return "".join(draw.choices("ab/+ é\U0010ffff", weights=[4, 3, 4, 1, 1, 1, 1], k=draw.randint(0, most)))

    keys = {text(5) for _ in range(80)} - {""}
    fill(raw, bucket, keys)
    for _ in range(30):
        prefix, delimiter, size = text(1), draw.choice(["", "/", "/", "a/", "é"]), draw.choice([1, 3, 1000])
        after = draw.choice(["", text(3)])
        # A marker inside a common prefix stands for the whole prefix, which `model` does too by comparing names.
        options = {"Prefix": prefix, "Delimiter": delimiter, marker: after, "PaginationConfig": {"PageSize": size}}
        pages = list(s3.get_paginator(operation).paginate(Bucket=bucket, **options))
        listed = [entry["Key"] for page in pages for entry in page.get(entries, [])]
        common = [entry["Prefix"] for page in pages for entry in page.get("CommonPrefixes", [])]
        assert (listed, common) == model(keys, prefix, delimiter, after), options
        assert len(pages) == max(1, -(-(len(listed) + len(common)) // size)), "every page but the last is full"


@pytest.mark.parametrize("listing", LISTINGS)
def test_keys_are_in_byte_order_and_encoded_on_request(raw, bucket, listing):
    fill(raw, bucket, ["obj1", "obj/", "obj+", "obj <&\r"])
    plain = raw.request("GET", f"/{bucket}", query=listing).xml
    assert [key.text for key in plain.iter("Key")] == ["obj <&\r", "obj+", "obj/", "obj1"]
    assert plain.find("EncodingType") is None
    encoded = raw.request("GET", f"/{bucket}", query=listing | {"encoding-type": "url"}).xml
    assert [key.text for key in encoded.iter("Key")] == ["obj%20%3C%26%0D", "obj%2B", "obj/", "obj1"]
    assert encoded.findtext("EncodingType") == "url"


def test_a_page_holds_1000_keys_at_most_and_a_truncated_one_has_a_token(s3, raw, bucket):
    fill(raw, bucket, [f"{n:04}" for n in range(1001)])
    first = s3.list_objects_v2(Bucket=bucket, MaxKeys=5000)
    assert (first["KeyCount"], first["IsTruncated"]) == (1000, True)
    last = s3.list_objects_v2(Bucket=bucket, ContinuationToken=first["NextContinuationToken"], StartAfter="0001")
    assert ([entry["Key"] for entry in last["Contents"]], last["IsTruncated"]) == (["1000"], False)
    assert "NextContinuationToken" not in last
    none = s3.list_objects_v2(Bucket=bucket, MaxKeys=0)
    assert (none["KeyCount"], none["IsTruncated"]) == (0, False)


def test_a_listing_shows_the_etag_and_time_that_head_does(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"xyz")
    head = s3.head_object(Bucket=bucket, Key="k")
    for entry in (
        s3.list_objects(Bucket=bucket)["Contents"][0],
        s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"][0],
        s3.list_object_versions(Bucket=bucket)["Versions"][0],
    ):
        assert (entry["ETag"], entry["LastModified"], entry["Size"]) == (head["ETag"], head["LastModified"], 3)
        assert entry["Owner"] == s3.list_buckets()["Owner"]
    assert "Owner" not in s3.list_objects_v2(Bucket=bucket)["Contents"][0]


def test_versions_page_through_a_key_newest_first_and_invent_no_directories(s3, bucket):
    written = [("d/a", "null")]
    s3.put_object(Bucket=bucket, Key="d/a")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for key in ("d/a", "d/a", "d/b", "d/sub/c"):
        written.append((key, s3.put_object(Bucket=bucket, Key=key)["VersionId"]))
    marker = s3.delete_object(Bucket=bucket, Key="d/b")["VersionId"]
    for size in (1, 2, 1000):
        paginator = s3.get_paginator("list_object_versions")
        pages = paginator.paginate(Bucket=bucket, Prefix="d/", Delimiter="/", PaginationConfig={"PageSize": size})
        result = pages.build_full_result()
        assert [(entry["Key"], entry["VersionId"]) for entry in result["Versions"]] == [
            written[n] for n in (2, 1, 0, 3)
        ]
        assert [entry["IsLatest"] for entry in result["Versions"]] == [True, False, False, False]
        assert [(entry["VersionId"], entry["IsLatest"]) for entry in result["DeleteMarkers"]] == [(marker, True)]
        assert result["CommonPrefixes"] == [{"Prefix": "d/sub/"}]


@pytest.mark.parametrize(
    "query",
    [
        {"max-keys": "many"},
        {"max-keys": "-1"},
        {"encoding-type": "base64"},
        {"list-type": "3"},
        {"list-type": "2", "continuation-token": "not one of ours"},
        {"versions": "", "version-id-marker": "null"},
        {"versions": "", "key-marker": "k", "version-id-marker": "nonsense"},
    ],
)
def test_a_bad_parameter_is_refused(raw, bucket, query):
    assert raw.request("GET", f"/{bucket}", query=query).error == (400, "InvalidArgument")


@pytest.mark.parametrize("name", ["prefix", "marker", "delimiter"])
def test_a_parameter_longer_than_any_key_is_harmless(raw, bucket, name):
    fill(raw, bucket, ["z"])
    reply = raw.request("GET", f"/{bucket}", query={name: "a" * 60_000})
    assert [key.text for key in reply.xml.iter("Key")] == ([] if name == "prefix" else ["z"])
