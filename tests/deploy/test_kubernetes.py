import os

import kubernetes_validate
import pytest
import requests
import yaml

from tests.deploy.project import ROOT, dockerfile, run

KUBERNETES = ROOT / "deploy/kubernetes"
VERSIONS = ("1.30", "1.37")
BASE = {"Deployment", "PersistentVolumeClaim", "Service"}
COMPONENTS = {
    "alerts": {"PrometheusRule"},
    "dashboard": {"ConfigMap"},
    "service-monitor": {"ServiceMonitor"},
}


def build(folder):
    """The manifests by kind, each checked against its schema."""
    manifests = list(yaml.safe_load_all(run("kustomize", "build", folder)))
    for manifest in manifests:
        validate(manifest)
    return {manifest["kind"]: manifest for manifest in manifests}


def validate(manifest):
    if not manifest["apiVersion"].startswith("monitoring.coreos.com"):
        for version in VERSIONS:
            kubernetes_validate.validate(manifest, version, strict=True)
        return
    from cloudcoil.models.prometheus_operator import v1

    # The model, generated from the operator's schema, drops the fields that it does not know.
    model = getattr(v1, manifest["kind"]).model_validate(manifest)
    assert model.model_dump(mode="json", by_alias=True, exclude_unset=True) == manifest


@pytest.fixture(scope="module")
def monitored():
    return build(KUBERNETES / "monitored")


@pytest.fixture
def server_container(monitored):
    (spec,) = monitored["Deployment"]["spec"]["template"]["spec"]["containers"]
    return spec


def test_the_base_is_valid():
    assert build(KUBERNETES / "base").keys() == BASE


@pytest.mark.parametrize("name", sorted(x.name for x in (KUBERNETES / "components").iterdir()))
def test_each_component_is_valid_alone(name, tmp_path):
    source = os.path.relpath(KUBERNETES, tmp_path)
    overlay = {"resources": [f"{source}/base"], "components": [f"{source}/components/{name}"]}
    (tmp_path / "kustomization.yaml").write_text(yaml.safe_dump(overlay))
    assert build(tmp_path).keys() == BASE | COMPONENTS[name]


def test_scrapes_and_probes_reach_the_servers_port(monitored, server_container, container):
    monitor, service = monitored["ServiceMonitor"]["spec"], monitored["Service"]
    pod = monitored["Deployment"]["spec"]["template"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()

    targets = {port["name"]: port["targetPort"] for port in service["spec"]["ports"]}
    names = [targets[endpoint["port"]] for endpoint in monitor["endpoints"]]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        names.append(server_container[probe]["httpGet"]["port"])
    ports = {port["name"]: port["containerPort"] for port in server_container["ports"]}
    assert {ports[name] for name in names} == {container(*server_container["args"]).port}


def test_the_pod_has_time_to_drain(monitored, server_container, container):
    draining = container(*server_container["args"]).shutdown_timeout
    pause = server_container["lifecycle"]["preStop"]["sleep"]["seconds"]
    grace = monitored["Deployment"]["spec"]["template"]["spec"]["terminationGracePeriodSeconds"]
    assert 0 < draining < grace - pause


def test_a_server_answers_each_probe_without_its_api_key(server_container, operator_server):
    probes = ("startupProbe", "readinessProbe", "livenessProbe")
    paths = [server_container[probe]["httpGet"]["path"] for probe in probes]
    assert [path.partition("?")[0] for path in paths] == ["/health", "/health_generate", "/health"]
    for path in paths:
        assert requests.get(operator_server.url + path, timeout=60).status_code == 200


def test_the_pod_gets_the_gpus_that_its_config_needs(server_container, container):
    needed = container(*server_container["args"]).tensor_parallel_size
    assert server_container["resources"]["limits"]["nvidia.com/gpu"] == needed


def test_the_cache_volume_is_in_the_home_of_the_images_user(server_container):
    env = dict(pair.split("=") for line in dockerfile("ENV") for pair in line.split())
    mounts = {mount["name"]: mount["mountPath"] for mount in server_container["volumeMounts"]}
    assert mounts["cache"] == f"{env['HOME']}/.cache"
    # runAsNonRoot refuses an image whose user is a name.
    assert int(dockerfile("USER")[-1].partition(":")[0]) > 0
