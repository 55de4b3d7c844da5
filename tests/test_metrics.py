"""/metrics tells the truth about a node, in a form that Prometheus takes."""

import re
import signal
import ssl
from datetime import UTC, datetime

import requests
from cryptography import x509

from test_replication import Side
from test_upkeep import flip_a_bit_of
from testbed import KIB, MIB, random_bytes, refused, unique_name, wait_until
from testbed.metrics import Metrics, promtool, wait_for_metric
from testbed.node import REPOSITORY


def test_requests_are_counted_once_by_operation_and_promtool_accepts_the_page(node):
    tenant = node.create_tenant()
    bucket, key = node.make_bucket(tenant), unique_name("key")
    # Each client has a connection of its own, so both cores take some.
    for size in (0, 5, 3 * MIB):
        node.s3(tenant).put_object(Bucket=bucket, Key=key, Body=bytes(size))
    for _ in range(8):
        node.s3(tenant).get_object(Bucket=bucket, Key=key)["Body"].read()
    node.s3(tenant).head_object(Bucket=bucket, Key=key)
    with refused(404, "NoSuchKey"):
        node.s3(tenant).get_object_tagging(Bucket=bucket, Key="absent")
    assert requests.patch(f"{node.endpoint}/{bucket}?{key}=1", timeout=60).status_code == 405

    metrics = Metrics(node)
    promtool("check", "metrics", stdin=metrics.text)
    assert {name: count for name, count in metrics.series.items() if name.startswith("s3_requests") and count} == {
        's3_requests_total{operation="CreateBucket",status="2xx"}': 1,
        's3_requests_total{operation="PutObject",status="2xx"}': 3,
        's3_requests_total{operation="GetObject",status="2xx"}': 8,
        's3_requests_total{operation="HeadObject",status="2xx"}': 1,
        's3_requests_total{operation="GetObjectTagging",status="4xx"}': 1,
        's3_requests_total{operation="Unknown",status="4xx"}': 1,
    }
    assert metrics['s3_errors_total{code="NoSuchKey"}'] == 1
    assert metrics['s3_received_bytes_total{operation="PutObject"}'] == 3 * MIB + 5
    assert metrics['s3_sent_bytes_total{operation="GetObject"}'] == 24 * MIB
    assert metrics['s3_sent_bytes_total{operation="HeadObject"}'] == 0
    assert metrics['s3_request_duration_seconds_bucket{operation="GetObject",le="60"}'] == 8
    assert metrics['s3_request_duration_seconds_sum{operation="GetObject"}'] > 0
    totals = node.admin_json("traffic")
    assert (totals["requests"], totals["sent_bytes"]) == (15, metrics.total("s3_sent_bytes_total"))

    assert all(family.startswith("ballast_") for family in metrics.families)
    for private in (bucket, key, tenant.name, tenant.account_id, tenant.access_key, str(node.directory)):
        assert private not in metrics.text
    wait_for_metric(node, 'audit_records_total{stream="writes"}', 4)


def test_the_manual_lists_every_metric_and_no_other(shared_node):
    manual = (REPOSITORY / "docs/monitoring.md").read_text().partition("## Metrics")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE)
    listed = {f"ballast_{name}" for cell in cells for name in re.findall(r"`(\w+)`", cell)}
    assert listed == Metrics(shared_node).families


def test_the_process_and_its_certificate_are_described(node):
    metrics = Metrics(node)
    assert 0.5 < metrics["process_resident_memory_bytes"] / node.memory_bytes() < 2
    assert 0 < metrics["process_open_fds"] < metrics["process_max_fds"]
    assert 0 <= datetime.now(UTC).timestamp() - metrics["process_start_time_seconds"] < 300
    assert metrics["process_cores"] == len(node.cpus) < metrics["process_threads"]
    assert metrics["process_cpu_seconds_total"] > 0
    assert 0 < metrics["data_directory_free_bytes"] <= metrics["data_directory_size_bytes"]
    served = x509.load_pem_x509_certificate(ssl.get_server_certificate((node.host, node.tls_port)).encode())
    assert metrics["certificate_expiry_timestamp_seconds"] == served.not_valid_after_utc.timestamp()


def test_damage_repair_and_a_lost_disk_show(make_node):
    node = make_node(disks=3, disk_size="64MiB")
    s3, bucket, mended, doomed = node.s3(), node.make_bucket(), random_bytes(5 * KIB), random_bytes(6 * KIB)
    s3.put_object(Bucket=bucket, Key="mended", Body=mended)
    s3.put_object(Bucket=bucket, Key="doomed", Body=doomed)
    flip_a_bit_of(mended, node.disks, 1)
    node.admin("scrub", "run", "--wait")
    metrics = Metrics(node)
    assert metrics["scrub_damaged_shards_total"] >= 1
    assert metrics["scrub_read_bytes_total"] >= 22 * KIB
    assert metrics["repair_written_bytes_total"] == 5 * KIB
    assert metrics.total("disk_capacity_bytes") == sum(disk["capacity_bytes"] for disk in node.status()["disks"])

    flip_a_bit_of(doomed, node.disks, 2)
    with refused(503):
        s3.get_object(Bucket=bucket, Key="doomed")
    metrics = wait_for_metric(node, "repair_stuck_segments", 1)
    assert metrics["damaged_reads_total"] >= 1
    assert metrics['s3_requests_total{operation="GetObject",status="5xx"}'] == 1

    node.stop()
    node.disks.pop()
    metrics = Metrics(node.start())
    assert (metrics.total("disk_up"), metrics['health{state="degraded"}']) == (2, 1)


def test_a_node_without_a_majority_still_tells_what_is_wrong(make_cluster):
    first, *others = make_cluster(3, disk_size="64MiB").nodes
    metrics = wait_for_metric(first, 'health{state="ok"}', 1)
    assert (metrics.total("node_up"), metrics.total("disk_up")) == (3, 1)
    others[1].kill()
    wait_for_metric(first, 'node_up{node="3"}', 0)
    others[0].kill()
    metrics = wait_for_metric(first, 'health{state="unavailable"}', 1)
    promtool("check", "metrics", stdin=metrics.text)
    wait_until(lambda: Metrics(first)["metadata_replicas_leaderless"] > 0, "the replicas to miss their leader")


def test_replication_lags_while_the_far_end_is_silent(make_node):
    near, far = Side.on(make_node(disk_size="64MiB")), Side.on(make_node(disk_size="64MiB"))
    far.accept()
    near.link(far)
    far.node.send_signal(signal.SIGSTOP)
    near.call("put_object", Key="k", Body=b"hello")
    metrics = wait_for_metric(near.node, 'replication_waiting_versions{kind="cross-grid"}', 1)
    assert metrics['replication_waiting_bytes{kind="cross-grid"}'] == 5
    wait_until(lambda: Metrics(near.node)['replication_lag_seconds{kind="cross-grid"}'] > 1, "the lag to grow")
    far.node.send_signal(signal.SIGCONT)
    wait_for_metric(near.node, 'replication_lag_seconds{kind="cross-grid"}', 0)
