import json
import re

import promql_parser
import pytest
import requests
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.project import ROOT

DASHBOARD = (ROOT / "deploy/kubernetes/components/dashboard/probkv.json").read_text()
ALERTS = (ROOT / "deploy/kubernetes/components/alerts/alerts.yaml").read_text()
# Prometheus adds these when it scrapes.
TARGET_LABELS = {"job", "instance"}
TARGETS = [target for panel in json.loads(DASHBOARD)["panels"] for target in panel["targets"]]
TARGETS += yaml.safe_load(ALERTS)["spec"]["groups"][0]["rules"]


def metrics_in(text):
    return set(re.findall(r"\b(?:probkv|vllm):\w+", text))


@pytest.fixture(scope="module")
def exported(server):
    """The label names of each series on a running server."""
    text = requests.get(f"{server.url}/metrics", timeout=60).text
    families = text_string_to_metric_families(text)
    return {sample.name: set(sample.labels) for family in families for sample in family.samples}


def test_every_query_is_promql():
    for target in TARGETS:
        promql_parser.parse(target["expr"].replace("$__rate_interval", "1m"))


def test_the_server_exports_every_metric_that_the_dashboard_and_the_alerts_name(exported):
    assert metrics_in(DASHBOARD + ALERTS) - exported.keys() == set()


def test_queries_group_by_labels_that_their_metrics_have(exported):
    for target in TARGETS:
        labels = set(re.findall(r"by \((\w+)\)", target["expr"])) - TARGET_LABELS
        for name in metrics_in(target["expr"]):
            assert labels <= exported[name], target["expr"]
