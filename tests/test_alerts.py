"""The alert rules and the dashboard, run by promtool on the series that a real node gives."""

import json
import re

import pytest
import yaml

from testbed import Node
from testbed.metrics import Metrics, promtool
from testbed.node import REPOSITORY

RULES = REPOSITORY / "docs/alerts.yml"
DASHBOARD = REPOSITORY / "docs/dashboard.json"
MINUTES = 70
RISING = f"0+60x{MINUTES}"
"""In promtool's notation: by one a second."""
GETS = 's3_requests_total{operation="GetObject",status="%s"}'
GET_TIMES = 's3_request_duration_seconds_bucket{operation="GetObject",le="%s"}'
DISK = '{node="1",disk="1"}'

TROUBLES = {
    "BallastScrapeFailing": {"up": 0},
    "BallastUnavailable": {'health{state="unavailable"}': 1},
    "BallastDegraded": {'health{state="degraded"}': 1},
    "BallastNodeDown": {'node_up{node="1"}': 0},
    "BallastClocksDiffer": {'node_clock_offset_seconds{node="1"}': -3},
    "BallastMetadataReplicaFailed": {"metadata_replicas_failed": 1},
    "BallastMetadataLeaderless": {"metadata_replicas_leaderless": 1},
    "BallastDiskDown": {f"disk_up{DISK}": 0},
    "BallastDiskNearlyFull": {f"disk_used_bytes{DISK}": 91, f"disk_capacity_bytes{DISK}": 100},
    "BallastClusterFillingUp": {f"disk_used_bytes{DISK}": 81 * 10**10, f"disk_capacity_bytes{DISK}": 10**12},
    "BallastDataDirectoryNearlyFull": {"data_directory_free_bytes": 1},
    "BallastDamageFound": {"scrub_damaged_shards_total": "0x60 1x10"},
    "BallastRepairStuck": {"repair_stuck_segments": 1},
    "BallastScrubOverdue": {"scrub_age_seconds": 31 * 86400},
    "BallastIlmFailing": {"ilm_failing": 1},
    "BallastReplicationLagging": {'replication_lag_seconds{kind="mirror"}': RISING},
    "BallastReplicationRefused": {'replication_failed_versions{kind="cross-grid"}': 1},
    "BallastRequestsFailing": {'s3_errors_total{code="ServiceUnavailable"}': RISING, GETS % "5xx": RISING},
    "BallastDownloadsBreaking": {'s3_broken_responses_total{operation="GetObject"}': "0x60 1x10"},
    "BallastReadsSlow": {GET_TIMES % bound: RISING for bound in ("2.5", "5", "10", "30", "60", "+Inf")},
    "BallastCertificateExpiring": {"certificate_expiry_timestamp_seconds": 13 * 86400},
    "BallastAuditLogDropping": {'audit_dropped_records_total{stream="writes"}': "0x60 1x10"},
    "BallastOutOfDescriptors": {"process_open_fds": 81, "process_max_fds": 100},
    "BallastRestarting": {"process_start_time_seconds": "1x60 2 3 4x8"},
    "BallastMetricsIncomplete": {'collector_up{collector="backlogs"}': 0},
}
"""For each rule, what must set it off, and no other. A number holds all the time."""


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    """The series of a node with nothing wrong, and Prometheus's own `up`."""
    node = Node(tmp_path_factory.mktemp("alerts") / "node", disks=2, disk_size="64MiB")
    try:
        node.start().wait_health("ok")
        series = Metrics(node).series
    finally:
        node.close()
    # One operation stands for all, which spares promtool most of its work.
    series = {name: value for name, value in series.items() if not re.search('operation="(?!GetObject")', name)}
    # The machine that runs the tests may itself be short of space.
    return series | {"up": 1, "data_directory_free_bytes": series["data_directory_size_bytes"]}


def run_tests(directory, cases, rule_files=()):
    """Each case is the series to start from, and the queries with the samples that they must give at the end."""

    def as_input(name, values):
        metric, _, labels = name.removesuffix("}").partition("{")
        series = f'{"up" if name == "up" else "ballast_" + metric}{{job="ballast",instance="a",{labels}}}'
        return {"series": series, "values": values if isinstance(values, str) else f"{values:f}+0x{MINUTES}"}

    tests = [
        {
            "interval": "1m",
            "input_series": [as_input(name, values) for name, values in series.items()],
            "promql_expr_test": [
                {"expr": query, "eval_time": f"{MINUTES}m", "exp_samples": samples} for query, samples in queries
            ],
        }
        for series, queries in cases
    ]
    (directory / "test.yml").write_text(yaml.safe_dump({"rule_files": list(map(str, rule_files)), "tests": tests}))
    promtool("test", "rules", directory / "test.yml")


def test_each_rule_fires_on_its_own_trouble_and_none_on_a_healthy_node(healthy, tmp_path):
    promtool("check", "rules", "--lint-fatal", RULES)
    names = [rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
    assert names == list(TROUBLES)
    assert {series for trouble in TROUBLES.values() for series in trouble} - healthy.keys() == set()

    firing = 'group by (alertname) (ALERTS{alertstate="firing"})'
    cases = [(healthy, [("ALERTS", [])])]
    for name, trouble in TROUBLES.items():
        cases.append((healthy | trouble, [(firing, [{"labels": f'{{alertname="{name}"}}', "value": 1}])]))
    run_tests(tmp_path, cases, [RULES])


@pytest.mark.parametrize("path", [RULES, DASHBOARD], ids=lambda path: path.name)
def test_only_metrics_that_exist_are_named(healthy, path):
    named = set(re.findall(r"\bballast_(\w+)", path.read_text()))
    assert len(named) > 20
    assert named - {series.partition("{")[0] for series in healthy} == set()


def test_every_query_of_the_dashboard_finds_something_to_draw(healthy, tmp_path):
    text = DASHBOARD.read_text().replace("$job", "ballast").replace("$instance", ".*").replace("$__rate_interval", "5m")
    queries = [target["expr"] for panel in json.loads(text)["panels"] for target in panel.get("targets", [])]
    assert len(queries) > 20
    run_tests(tmp_path, [(healthy, [(f"group({query})", [{"labels": "{}", "value": 1}]) for query in queries])])
