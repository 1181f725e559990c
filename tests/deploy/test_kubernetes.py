import re
import shutil
from urllib.parse import parse_qs, urlsplit

import kubernetes_validate
import pytest
import requests
import yaml

from probkv_vllm.server.liveness import LIVENESS
from tests.deploy.project import ROOT, dockerfile, run

KUBERNETES = ROOT / "deploy/kubernetes"
VERSIONS = ("1.30", "1.37")
BASE = {"Deployment", "PodDisruptionBudget", "Service"}
COMPONENTS = {
    "alerts": {"PrometheusRule"},
    "dashboard": {"ConfigMap"},
    "no-spare-gpu": set(),
    "service-monitor": {"ServiceMonitor"},
    "shared-cache": {"PersistentVolumeClaim"},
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


@pytest.fixture
def overlay(tmp_path):
    """Builds a kustomization that lies beside the base."""

    def overlay(text):
        folder = shutil.copytree(KUBERNETES, tmp_path / "kubernetes") / "mine"
        folder.mkdir()
        (folder / "kustomization.yaml").write_text(text)
        return build(folder)

    return overlay


def with_component(name):
    return yaml.safe_dump({"resources": ["../base"], "components": [f"../components/{name}"]})


def test_the_base_is_valid():
    assert build(KUBERNETES / "base").keys() == BASE


@pytest.mark.parametrize("name", sorted(x.name for x in (KUBERNETES / "components").iterdir()))
def test_each_component_is_valid_alone(name, overlay):
    assert overlay(with_component(name)).keys() == BASE | COMPONENTS[name]


def test_the_overlay_in_the_manual_sets_a_config_and_a_default(overlay, container):
    (text,) = re.findall(
        r"```yaml\n(# deploy/k.*?)```", (ROOT / "docs/deploy.md").read_text(), re.S
    )
    (spec,) = overlay(text)["Deployment"]["spec"]["template"]["spec"]["containers"]
    parsed = container(*spec["args"])
    assert spec["resources"]["limits"]["nvidia.com/gpu"] == parsed.tensor_parallel_size == 2
    assert parsed.additional_config == {"probkv": {"default": "compact"}}


def test_an_update_and_a_drain_each_leave_a_pod_serving(monitored):
    deployment, budget = (monitored[kind]["spec"] for kind in ("Deployment", "PodDisruptionBudget"))
    assert deployment["strategy"]["rollingUpdate"]["maxUnavailable"] == 0
    assert budget["selector"] == deployment["selector"]
    assert 0 < budget["maxUnavailable"] < deployment["replicas"]


def test_without_a_spare_gpu_an_update_asks_for_none_and_leaves_a_pod_serving(overlay):
    deployment = overlay(with_component("no-spare-gpu"))["Deployment"]["spec"]
    update = deployment["strategy"]["rollingUpdate"]
    assert update["maxSurge"] == 0 < update["maxUnavailable"] < deployment["replicas"]


def test_an_update_waits_as_long_as_a_pod_may_take(monitored, server_container):
    deployment, probe = monitored["Deployment"]["spec"], server_container["startupProbe"]
    ending = deployment["template"]["spec"]["terminationGracePeriodSeconds"]
    starting = probe["periodSeconds"] * probe["failureThreshold"]
    assert deployment["progressDeadlineSeconds"] > ending + starting


def test_pods_share_a_volume_only_if_it_can_be_on_several_nodes(monitored, overlay):
    def cache(manifests):
        volumes = manifests["Deployment"]["spec"]["template"]["spec"]["volumes"]
        return next(volume for volume in volumes if volume["name"] == "cache")

    assert cache(monitored).keys() == {"name", "ephemeral"}
    shared = overlay(with_component("shared-cache"))
    claim = shared["PersistentVolumeClaim"]
    source = {"persistentVolumeClaim": {"claimName": claim["metadata"]["name"]}}
    assert cache(shared) == {"name": "cache", **source}
    assert claim["spec"]["accessModes"] == ["ReadWriteMany"]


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
    assert [path.partition("?")[0] for path in paths] == ["/health", "/health_generate", LIVENESS]
    for path in paths:
        assert requests.get(operator_server.url + path, timeout=60).status_code == 200


@pytest.mark.parametrize("name", ["readinessProbe", "livenessProbe"])
def test_a_probe_waits_for_the_servers_own_verdict(server_container, name):
    probe = server_container[name]
    (seconds,) = parse_qs(urlsplit(probe["httpGet"]["path"]).query)["timeout_s"]
    assert float(seconds) < probe["timeoutSeconds"]


def test_the_pod_does_not_start_without_an_api_key(server_container):
    (key,) = (each for each in server_container["env"] if each["name"] == "VLLM_API_KEY")
    assert not key["valueFrom"]["secretKeyRef"].get("optional")


def test_the_pod_gets_the_gpus_that_its_config_needs(server_container, container):
    needed = container(*server_container["args"]).tensor_parallel_size
    assert server_container["resources"]["limits"]["nvidia.com/gpu"] == needed


def test_the_cache_volume_is_in_the_home_of_the_images_user(server_container):
    env = dict(pair.split("=") for line in dockerfile("ENV") for pair in line.split())
    mounts = {mount["name"]: mount["mountPath"] for mount in server_container["volumeMounts"]}
    assert mounts["cache"] == f"{env['HOME']}/.cache"
    # runAsNonRoot refuses an image whose user is a name.
    assert int(dockerfile("USER")[-1].partition(":")[0]) > 0
