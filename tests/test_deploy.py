import json
import re
from importlib.resources import files

import jsonschema
import kubernetes_validate
import yaml

from tests.helpers import ROOT

DEPLOY = ROOT / "deploy"


def test_the_launcher_file_meets_rays_schema_and_has_spot_workers_and_a_token():
    config = yaml.safe_load((DEPLOY / "cluster-aws.yaml").read_text())
    jsonschema.validate(
        config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text())
    )
    assert config["available_node_types"]["shards"]["node_config"]["InstanceMarketOptions"] == {
        "MarketType": "spot"
    }
    for node in ("head", "worker"):
        assert config[f"{node}_start_ray_commands"][-1].startswith("RAY_AUTH_MODE=token ")


def test_the_ray_jobs_pods_meet_the_kubernetes_schema_and_its_ray_is_the_images():
    job = yaml.safe_load((DEPLOY / "rayjob.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "node"}, **group["template"]}
        kubernetes_validate.validate(pod, "1.33", strict=True)
    assert len(job["metadata"]["name"]) <= 47
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"ray=={cluster['rayVersion']}" in (DEPLOY / "constraints.txt").read_text()


def test_the_image_is_pinned_and_not_root_and_copies_what_exists():
    text = (DEPLOY / "Dockerfile").read_text()
    assert re.search(r"^FROM python:\d+\.\d+\.\d+-", text, re.MULTILINE)
    assert "\nUSER 1000\n" in text
    for line in re.findall(r"^COPY (.*) \S+$", text, re.MULTILINE):
        assert all((ROOT / name).exists() for name in line.split())
