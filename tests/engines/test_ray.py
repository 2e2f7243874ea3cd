"""Ray runs in a network namespace that has loopback alone."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import fedeeg
from fedeeg_simulations.engines.ray import ray_is_installed
from tests.sites import QUICK

SCRIPT = """
import json, os, subprocess, sys
from pathlib import Path
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
import fedeeg
from fedeeg_simulations.engines.ray import offline_ray
out, settings, *sites = sys.argv[1:]
def simulate(name):
    fedeeg.simulate(sites, Path(out, name), settings=json.loads(settings), engine="ray", workers=2)
simulate("own")
with offline_ray("local"):
    head = (
        "import ray, sys; node = ray.init('local', num_cpus=2, include_dashboard=False); "
        "print(node.address_info['gcs_address'], flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", head], stdin=-1, stdout=-1, text=True) as cluster:
        os.environ["RAY_ADDRESS"] = cluster.stdout.readline().strip()
        simulate("cluster")
        assert cluster.poll() is None
names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
print("attempts to leave:", dict(zip(names, values))["OutNoRoutes"])
"""


def test_ray_gives_the_local_engines_results_and_reaches_for_no_other_host(small_sites, tmp_path):
    isolated = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    if not (ray_is_installed() and shutil.which("unshare") and shutil.which("ip")):
        pytest.skip("needs Ray, unshare and ip")
    if subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("this user cannot make a network namespace")
    command = [*isolated, sys.executable, "-c", SCRIPT, tmp_path, json.dumps(QUICK), *small_sites]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert ran.returncode == 0, ran.stderr
    assert "attempts to leave: 0" in ran.stdout
    fedeeg.simulate(small_sites, tmp_path / "local", settings=QUICK, workers=1)
    for name in ("results.csv", "votes.csv", "model/weights.safetensors"):
        assert (
            len({(tmp_path / run / name).read_bytes() for run in ("local", "own", "cluster")}) == 1
        )
