"""ballast-bench against a real node, briefly and with no assertion about speed."""

import json
import os
import signal
import subprocess
from html.parser import HTMLParser

import pytest

from testbed import Account, wait_until
from testbed.node import BINARY


def bench_command(node, *args, account=None, tls=False):
    account = account or node.root
    keys = ["--access-key", account.access_key, "--secret-key", account.secret_key]
    endpoint = ["--endpoint", node.tls_endpoint if tls else node.endpoint, "--ca-cert", node.certificate]
    return [BINARY.with_name("ballast-bench"), "run", *keys, *endpoint, *args]


def bench(node, report, *args, **options):
    subprocess.run(bench_command(node, "--json", report, *args, **options), check=True)
    return json.loads(report.read_text())["workloads"]


def keys_in(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def test_every_operation_runs_and_nothing_is_left_behind(shared_node, tenant, tmp_path):
    workloads = [f"{name}/1KiB..300KiB/4" for name in ("put", "get", "head", "list", "get=3,put=2,delete", "delete")]
    options = ["--seconds=0.5", "--objects=20", "--part-size=5MiB", f"--pid={shared_node.pid}"]
    second_endpoint = ["--endpoint", shared_node.tls_endpoint]
    results = bench(
        shared_node, tmp_path / "run.json", *options, *second_endpoint, *workloads, "multipart/6MiB/1", account=tenant
    )

    assert [result["name"] for result in results] == [*workloads, "multipart/6MiB/1"]
    for result in results:
        assert result["operations"]
        assert result["server"]["resident_bytes"] > 0
        for figures in result["operations"]:
            latency = figures["latency_ms"]
            assert (figures["count"] > 0, figures["errors"]) == (True, {})
            assert 0 < latency["p50"] <= latency["p99"] <= latency["p99_9"] <= latency["max"]
    assert shared_node.s3(tenant).list_buckets()["Buckets"] == []


@pytest.mark.parametrize("payload", ["signed", "streaming", "trailer", "unsigned"])
def test_every_payload_mode_in_a_bucket_whose_other_objects_stay(shared_node, s3, bucket, tmp_path, payload, tls):
    s3.put_object(Bucket=bucket, Key="0/0-not-the-benchmarks", Body=b"")
    options = ["--seconds=0.2", "--payload", payload, "--bucket", bucket]
    (result,) = bench(shared_node, tmp_path / "run.json", *options, "put/0=1,1KiB..1MiB=5/3", tls=tls)
    assert result["operations"][0]["count"] > 0
    assert keys_in(s3, bucket) == ["0/0-not-the-benchmarks"]


def test_a_named_run_uses_the_objects_that_an_earlier_one_kept(shared_node, s3, bucket, tmp_path):
    options = ["--seconds=0.1", "--bucket", bucket, "--name=again"]
    bench(shared_node, tmp_path / "run.json", *options, "--objects=3", "--keep", "get/1KiB/1")
    kept = keys_in(s3, bucket)
    bench(shared_node, tmp_path / "run.json", *options, "--objects=4", "--keep", "get/1KiB/1")
    assert (len(kept), len(set(keys_in(s3, bucket)) - set(kept))) == (3, 1)

    other_sizes = subprocess.run(bench_command(shared_node, *options, "--keep", "get/2KiB/1"), capture_output=True)
    assert b"objects of other sizes" in other_sizes.stderr
    bench(shared_node, tmp_path / "run.json", *options, "get/1KiB/1")
    assert keys_in(s3, bucket) == []


def test_a_fixed_rate_counts_the_time_that_requests_wait_to_be_sent(shared_node, tmp_path):
    """One connection cannot keep this rate, so the last request sent was due near the start of the second."""
    (result,) = bench(shared_node, tmp_path / "run.json", "--seconds=1", "--objects=2", "head/1/1@1000000")
    (figures,) = result["operations"]
    assert figures["count"] + result["never_sent"] == 1_000_000
    assert figures["latency_ms"]["max"] > 900


def test_wrong_bytes_are_counted_and_an_interrupted_run_cleans_up(shared_node, s3, bucket):
    def start(seconds):
        command = bench_command(shared_node, f"--seconds={seconds}", "--objects=1", "--bucket", bucket, "get/100/1@50")
        run = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        return run, wait_until(lambda: keys_in(s3, bucket), "the benchmark's object")[0]

    run, key = start(seconds=5)
    s3.put_object(Bucket=bucket, Key=key, Body=os.urandom(100))
    assert "wrong bytes" in run.communicate()[0]
    assert run.returncode == 1

    run, _ = start(seconds=200)
    run.send_signal(signal.SIGINT)
    run.communicate()
    assert (run.returncode, keys_in(s3, bucket)) == (1, [])


def test_wrong_keys_are_named(shared_node):
    command = bench_command(shared_node, account=Account(shared_node.root.access_key, "wrong"))
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "ballast-bench: cannot create a bucket: 403 SignatureDoesNotMatch\n")


def test_compare_gives_ratios_and_a_page_that_stands_alone(shared_node, tmp_path):
    label, runs, page = "<script>old</script>", [tmp_path / "old.json", tmp_path / "new.json"], tmp_path / "page.html"
    (result,) = bench(shared_node, runs[0], "--seconds=0.2", "--repeat=3", "--label", label, "put/1KiB/2")
    assert result["operations"][0]["per_second"] == sorted(result["repeats_per_second"])[1]
    result["operations"][0]["per_second"] *= 2.5
    runs[1].write_text(json.dumps(json.loads(runs[0].read_text()) | {"label": "new", "workloads": [result]}))

    command = [BINARY.with_name("ballast-bench"), "compare", *runs, "--html", page]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    assert (lines[1].split()[:3], lines[2].split()[:2]) == (["put/1KiB/2", label, "1.00x"], ["new", "2.50x"])

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.feed(page.read_text())
    assert {"table", "svg", "rect", "polyline"} <= set(tags)
    assert not {"script", "src", "href"} & set(tags)
