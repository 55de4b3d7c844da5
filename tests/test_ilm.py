"""ILM policies, as an operator writes and runs them."""

import time

import pytest

from testbed import MIB, random_bytes, refused, wait_until

KEEP = '[[rule]]\nname = "default"\nperiod = [{ from_day = 0, place = [{ protection = "copies:1" }] }]\n'


def policy_file(node, text):
    path = node.directory / "policy.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def shards(node):
    return [disk["shards"] for disk in node.status()["disks"]]


def aged(days):
    return {"creation-time": str(int(time.time()) - days * 86400 - 60)}


def test_objects_are_placed_by_their_age_and_deletion_needs_a_confirmation(make_node):
    node = make_node(disks=6, disk_size="64MiB", flags=["--protection", "copies:1"])
    s3, bucket, body = node.s3(), node.make_bucket(), random_bytes(MIB)
    for days in (0, 30, 365):
        s3.put_object(Bucket=bucket, Key=str(days), Body=body, Metadata=aged(days))
    path = policy_file(
        node,
        """
        [[rule]]
        name = "by age"
        reference = "creation-time"
        ingest = "dual-commit"
        delete_on_day = 365
        period = [
          { from_day = 0, place = [{ protection = "copies:2" }] },
          { from_day = 30, place = [{ protection = "ec:4+2" }] },
        ]
        """
        + KEEP,
    )
    counts = node.admin_json("ilm", "simulate", path)
    assert [(count["fate"], count["versions"], count["bytes"]) for count in counts] == [
        ("moves", 2, 2 * MIB),
        ("deleted", 1, MIB),
    ]
    explained = node.admin_json("ilm", "simulate", path, "--object", f"{bucket}/30")
    assert explained == {"rule": "by age", "placements": ["ec:4+2"], "fate": "moves"}
    later = node.admin_json("ilm", "simulate", path, "--object", f"{bucket}/30", "--at", "2100-01-01T00:00:00Z")
    assert later["fate"] == "deleted"

    unconfirmed = node.admin("ilm", "activate", path, check=False)
    assert unconfirmed.returncode != 0
    assert "1 versions, 1.0 MiB" in unconfirmed.stderr
    assert node.admin_json("ilm", "show")["policy"] is None
    assert sum(shards(node)) == 3

    node.admin("ilm", "activate", path, "--yes")
    assert [count["fate"] for count in node.admin_json("ilm", "watch")] == ["stays"]
    wait_until(lambda: sorted(shards(node)) == [1, 1, 1, 1, 2, 2], "the old shards to go")
    for key in ("0", "30"):
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == body
    with refused(404, "NoSuchKey"):
        s3.get_object(Bucket=bucket, Key="365")


def test_pools_choose_nodes_by_site_and_grade_and_strict_ingest_needs_them_all(make_cluster):
    cluster = make_cluster(["east", "west", "west"], disk_size="64MiB")
    first = cluster.nodes[0]
    first.admin("ilm", "grade", "3", "ssd")
    rules = """
        pools.east.sites = ["east"]
        pools.fast = { sites = ["west"], grades = ["ssd"] }
        """
    places = '[{ protection = "copies:1", pool = "east" }, { protection = "copies:1", pool = "fast" }]'
    for ingest, condition in [("strict", 'filter.key_prefix = "strict"'), ("balanced", "")]:
        rules += f'[[rule]]\nname = "{ingest}"\ningest = "{ingest}"\n{condition}\n'
        rules += f"period = [{{ from_day = 0, place = {places} }}]\n"
    first.admin("ilm", "activate", policy_file(first, rules))
    s3, bucket = first.s3(), first.make_bucket()
    for number in range(5):
        s3.put_object(Bucket=bucket, Key=f"strict-{number}", Body=b"x")
    wait_until(lambda: shards(first) == [5, 0, 5], "the disks' reports")

    cluster.nodes[2].kill()
    first.s3(retry=True).put_object(Bucket=bucket, Key="balanced", Body=b"x")
    with refused(503, "ServiceUnavailable"):
        s3.put_object(Bucket=bucket, Key="strict", Body=b"x")
    cluster.nodes[2].start()
    wait_until(lambda: shards(first) == [6, 0, 6], "the interim copy to reach its pool", 120)


def test_the_protection_flag_is_shown_as_a_policy_that_changes_nothing(make_node):
    node = make_node(disks=3, disk_size="64MiB", flags=["--protection", "ec:2+1"])
    shown = node.admin("ilm", "show").stdout
    assert 'protection = "ec:2+1"' in shown
    node.admin("ilm", "activate", policy_file(node, shown))
    node.s3().put_object(Bucket=node.make_bucket(), Key="key", Body=random_bytes(MIB))
    wait_until(lambda: shards(node) == [1, 1, 1], "the disks' reports")


def test_a_grade_that_empties_a_pool_is_reported_and_the_clock_is_confirmed_only_on_request(node):
    text = 'pools.plain.grades = ["default"]\n' + KEEP.replace('" }', '", pool = "plain" }')
    node.admin("ilm", "activate", policy_file(node, text))
    assert "can no longer meet this policy" in node.admin("ilm", "grade", "1", "ssd").stdout
    assert node.admin_json("ilm", "grade", "1", "default")["problem"] is None
    assert "delete for good" in node.admin("ilm", "confirm-clock", check=False).stderr
    assert "Rules take the time to be 2" in node.admin("ilm", "confirm-clock", "--yes").stdout


def rule(body, name="first"):
    return f'[[rule]]\nname = "{name}"\n{body}\n'


ONE_COPY = 'period = [{ from_day = 0, place = [{ protection = "copies:1" }] }]'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "1 to 256 rules"),
        (KEEP + "[[rule]\n", "line 4"),
        (KEEP + "delete_on_days = 3\n", "delete_on_days"),
        (KEEP + KEEP.replace("default", "second"), "would never apply"),
        (rule(f'filter.key_prefix = "a"\n{ONE_COPY}'), "last rule must match every object"),
        (rule(f"filter.buckets = []\n{ONE_COPY}") + KEEP, "empty list"),
        (rule(f'filter.tenants = ["nobody"]\n{ONE_COPY}') + KEEP, "nobody"),
        (rule(f"filter.ingested_from = 2030-01-01\n{ONE_COPY}") + KEEP, "not a time with a zone"),
        (rule(f'reference = "creation-time"\n{ONE_COPY}') + KEEP, "dual-commit"),
        (KEEP.replace("from_day = 0", "from_day = 1"), "from_day = 0"),
        (KEEP + "delete_on_day = 0\n", "delete_on_day must come after"),
        (rule("period = [{ from_day = 0 }]"), "nowhere"),
        (KEEP.replace("copies:1", "ec:4+2"), "ec:4+2 needs 6 disks, and the cluster has 1"),
        (KEEP.replace('" }', '", pool = "far" }'), "no [pools.far]"),
        ('pools.far.sites = ["mars"]\n' + KEEP.replace('" }', '", pool = "far" }'), "which has no node"),
        (KEEP.replace("}] }", '}, { protection = "copies:1" }] }'), "could share a disk"),
        (rule('period = [{ from_day = 0, cloud_pool = "cold" }]'), "no cloud pool"),
    ],
)
def test_a_policy_that_cannot_be_met_is_refused_with_the_reason(shared_node, tmp_path, text, cause):
    (tmp_path / "policy.toml").write_text(text)
    done = shared_node.admin("ilm", "check", tmp_path / "policy.toml", check=False)
    assert done.returncode != 0
    assert cause in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_policy_saved_on_windows_reads_the_same(shared_node, tmp_path, encoding):
    text = rule(f"filter.ingested_from = 2030-01-01T00:00:00Z\n{ONE_COPY}", "zürich") + KEEP
    (tmp_path / "policy.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert shared_node.admin_json("ilm", "check", tmp_path / "policy.toml")["rules"] == ["zürich", "default"]
