"""The clients of docs/clients.md, set up as it says, against three nodes behind HAProxy. test_failover.py has boto3."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from testbed import MIB, random_bytes, unique_name
from testbed.balancer import URL
from testbed.tree import FILES, tree_digests, write_tree

pytestmark = pytest.mark.root
CLIENTS = Path(__file__).with_name("clients")
PYTHON = CLIENTS / ".venv/bin/python"


@pytest.fixture
def run(three, tmp_path):
    """Runs a client in a home of its own, with the cluster's address and keys in its environment."""
    root = three.cluster[0].root
    common = {"AWS_ACCESS_KEY_ID": root.access_key, "AWS_SECRET_ACCESS_KEY": root.secret_key, "AWS_ENDPOINT_URL": URL}
    common |= {"AWS_REGION": "us-east-1", "HOME": str(tmp_path)}

    def run(*command, **settings):
        done = subprocess.run(command, env=os.environ | common | settings, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
        return done.stdout

    return run


@pytest.fixture
def bucket(three):
    return three.cluster[0].make_bucket()


@pytest.fixture
def source(tmp_path):
    return write_tree(tmp_path / "in")


def keys(three, bucket):
    return [entry["Key"] for entry in three.balancer.s3().list_objects_v2(Bucket=bucket).get("Contents", [])]


def test_the_aws_cli(run, source, tmp_path):
    url = f"s3://{unique_name()}"
    run("aws", "s3", "mb", url)
    run("aws", "s3", "sync", source, url)
    assert run("aws", "s3", "sync", source, url) == ""
    run("aws", "s3", "sync", url, tmp_path / "out")
    assert tree_digests(tmp_path / "out") == tree_digests(source)
    run("aws", "s3", "rb", "--force", url)


def test_the_aws_sdk_for_javascript(run, bucket):
    assert run("node", CLIENTS / "sdk.js", bucket).splitlines() == ["buffer +&ü", "parts", "stream"]


def test_s3cmd(run, three, source, tmp_path):
    host, s3cmd, name = URL.removeprefix("http://"), CLIENTS / ".venv/bin/s3cmd", unique_name()
    (tmp_path / ".s3cfg").write_text(f"[default]\nhost_base = {host}\nhost_bucket = {host}\nuse_https = False\n")
    run(s3cmd, "mb", f"s3://{name}")
    run(s3cmd, "sync", f"{source}/", f"s3://{name}/")
    assert "upload" not in run(s3cmd, "sync", f"{source}/", f"s3://{name}/")
    run(s3cmd, "mv", f"s3://{name}/large.bin", f"s3://{name}/moved")
    run(s3cmd, "cp", f"s3://{name}/moved", f"s3://{name}/large.bin")
    run(s3cmd, "del", f"s3://{name}/moved")
    assert f"File size: {FILES['large.bin']}" in run(s3cmd, "info", f"s3://{name}/large.bin")
    run(s3cmd, "sync", f"s3://{name}/", f"{tmp_path}/out/")
    assert tree_digests(tmp_path / "out") == tree_digests(source)
    run(s3cmd, "rb", "--recursive", "--force", f"s3://{name}")
    assert three.balancer.s3().list_buckets()["Buckets"] == []


def test_rclone(run, three, source, tmp_path):
    config, name = tmp_path / ".config/rclone/rclone.conf", unique_name()
    config.parent.mkdir(parents=True)
    config.write_text(f"[ballast]\ntype = s3\nprovider = Other\nenv_auth = true\nendpoint = {URL}\n")
    run("rclone", "sync", source, f"ballast:{name}")
    (source / "empty").unlink()
    (source / "one byte").write_bytes(b"two")
    # Only its time changes, which rclone records by a copy onto itself.
    os.utime(source / "large.bin", (0, 1_000_000_000))
    run("rclone", "sync", source, f"ballast:{name}")
    run("rclone", "check", source, f"ballast:{name}")
    run("rclone", "sync", f"ballast:{name}", tmp_path / "out")
    assert tree_digests(tmp_path / "out") == tree_digests(source)
    assert (tmp_path / "out/large.bin").stat().st_mtime == 1_000_000_000

    three.balancer.s3().put_object(Bucket=name, Key="one byte", Body=b"six")
    with pytest.raises(AssertionError, match="1 differences found"):
        run("rclone", "check", source, f"ballast:{name}")


def test_restic(run, three, source, tmp_path):
    def restic(*arguments):
        return run("restic", *arguments, RESTIC_REPOSITORY=f"s3:{URL}/{name}", RESTIC_PASSWORD="for a test")

    name = unique_name()
    restic("init")
    restic("backup", source)
    first = {key for key in keys(three, name) if key.startswith("data/")}
    (source / "large.bin").write_bytes(random_bytes(3 * MIB))
    restic("backup", source)
    restic("forget", "--keep-last", "1")
    restic("prune")
    assert first - set(keys(three, name)), "the prune removed nothing"
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "out")
    assert tree_digests(tmp_path / "out" / source.relative_to("/")) == tree_digests(source)


def test_s3fs(run, three, bucket, source, tmp_path):
    # To s3fs, `?` in a path is a wildcard.
    (source / "a+b=c&d%20e?f#g.txt").rename(source / "a+b=c&d%20e#g.txt")
    run(PYTHON, CLIENTS / "files.py", bucket, source, tmp_path / "out")
    assert tree_digests(tmp_path / "out") == tree_digests(source)
    assert keys(three, bucket) == []


def test_deltalake_with_concurrent_writers(run, bucket):
    # Fewer commits in all than the 15 retries that each is allowed, so none can run out of them.
    shown = run(PYTHON, CLIENTS / "delta.py", f"s3://{bucket}/table", "4", "3", AWS_ALLOW_HTTP="true")
    assert json.loads(shown) == {"version": 12, "numbers": list(range(13))}
