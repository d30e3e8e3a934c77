"""The KubeRay manifest, as far as it can be checked without Kubernetes."""

import yaml

from streaming_mpm.cli.commands.serve import command
from tests.support.shared import ROOT

TEXT = (ROOT / "deploy" / "kuberay" / "streaming-mpm.yaml").read_text()
KINDS = {document["kind"]: document for document in yaml.safe_load_all(TEXT)}
POD = KINDS["Deployment"]["spec"]["template"]
SETTINGS = {entry["name"]: entry["value"] for entry in POD["spec"]["containers"][0]["env"]}


def test_serve_knows_every_setting():
    known = {parameter.envvar for parameter in command.params}
    assert {name for name in SETTINGS if name.startswith("MPM_")} <= known


def test_the_names_agree():
    assert SETTINGS["MPM_RAY"] == f"{KINDS['RayCluster']['metadata']['name']}-head-svc:6379"
    assert KINDS["Service"]["spec"]["selector"] == POD["metadata"]["labels"]
    (home,) = KINDS["RayCluster"]["spec"]["headGroupSpec"]["template"]["spec"]["volumes"]
    assert home["configMap"]["name"] == KINDS["ConfigMap"]["metadata"]["name"]


def test_there_is_a_core_for_each_shard():
    (workers,) = KINDS["RayCluster"]["spec"]["workerGroupSpecs"]
    cores = workers["replicas"] * int(workers["rayStartParams"]["num-cpus"])
    assert cores >= int(SETTINGS["MPM_SHARDS"])
