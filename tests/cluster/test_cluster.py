"""cluster.yaml and jobs/. Whatever starts a head runs in network and PID namespaces of its own."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import ray
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

import pushsaga_ray as ps
from tests.helpers import PUSHSAGA, ROOT, assert_same_run, in_namespaces, train

pytestmark = pytest.mark.slow

FLAGS = "--classes 3,8 --train-size 60 --nodes 2 --epochs 2"
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"


def cluster_yaml():
    return yaml.safe_load((ROOT / "cluster.yaml").read_text())


def assert_trained_on_the_cluster(done):
    assert done.returncode == 0, done.stdout + done.stderr
    assert "NodeActor" in Path("actors.txt").read_text()
    assert_same_run(ps.load("run"), train(classes=(3, 8), train_size=60, nodes=2, epochs=2))


def test_cluster_yaml_passes_rays_validation():
    config = prepare_config(cluster_yaml())
    validate_config(config)
    assert config["auth_mode"] == "token" and not config["provider"]["cache_stopped_nodes"]
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert config["cluster_synced_files"] and config["file_mounts_sync_continuously"]
    assert "." not in config["file_mounts"].values()
    for role in ("head", "worker"):
        commands = " ".join(config[f"{role}_setup_commands"])
        assert f"ray=={ray.__version__.rpartition('.')[0]}." in commands and "dev0" not in commands


def test_ray_up_and_ray_submit_over_ssh(tmp_path):
    if not all(shutil.which(tool, path=PATH) for tool in ("sshd", "ssh", "rsync")):
        pytest.skip("ray up needs sshd, ssh and rsync")
    home = tmp_path / "remote"
    home.mkdir()
    variables = {k: v for k, v in os.environ.items() if k.startswith("RAY_")} | {"PATH": PATH}
    (home / ".bashrc").write_text("".join(f"export {k}='{v}'\n" for k, v in variables.items()))
    (home / ".bash_profile").write_text(". ~/.bashrc\n")
    Path("passwd").write_text(f"root:x:0:0::{home}:/bin/bash\nsshd:x:999:65534::/run:/bin/false\n")
    # The changes that docs/cluster.md gives for one's own hosts, with nothing to install.
    config = cluster_yaml() | {
        "provider": {"type": "local", "head_ip": "127.0.0.1", "worker_ips": []},
        "auth": {"ssh_user": "root", "ssh_private_key": str(tmp_path / "key")},
        "file_mounts": {to: str(ROOT / own) for to, own in cluster_yaml()["file_mounts"].items()},
        "setup_commands": ["test -f ~/pushsaga-ray/pyproject.toml -a ! -e ~/pushsaga-ray/.venv"],
        "max_workers": 0,
    }
    del config["available_node_types"], config["head_node_type"]
    Path("local.yaml").write_text(yaml.safe_dump(config))
    script = f"""
    set -e
    mount --bind passwd /etc/passwd
    mount -t tmpfs none /run && mkdir /run/sshd
    ssh-keygen -q -t ed25519 -N '' -f key
    $(which sshd) -f /dev/null -h $PWD/key -o ListenAddress=127.0.0.1 -o StrictModes=no \
        -o AuthorizedKeysFile=$PWD/key.pub -o UsePAM=yes
    export RAY_TMPDIR=$PWD
    ray up -y --no-config-cache --disable-usage-stats local.yaml
    ray submit --no-config-cache local.yaml {ROOT}/jobs/train.py -- {FLAGS} --out runs/run
    ray exec --no-config-cache local.yaml 'ray list actors > {tmp_path}/actors.txt'
    ray rsync-down local.yaml '~/runs' .
    mv runs/run run
    """
    assert_trained_on_the_cluster(
        in_namespaces("bash", "-c", script, env=os.environ | {"PATH": PATH})
    )


def test_ray_job_submit():
    script = f"""
    set -e
    ray get-auth-token --generate > /dev/null
    ray start --head --node-ip-address 127.0.0.1 --disable-usage-stats
    ray job submit --address http://127.0.0.1:8265 --working-dir {ROOT}/jobs \
        -- python train.py {FLAGS} --out $PWD/run
    ray list actors > actors.txt
    """
    assert_trained_on_the_cluster(
        in_namespaces("bash", "-c", script, env=os.environ | {"PATH": PATH})
    )


def test_a_client_of_an_address_without_a_port():
    script = f"""
    set -e
    ray get-auth-token --generate > /dev/null
    ray start --head --node-ip-address 127.0.0.1 --ray-client-server-port 10001
    python -m pushsaga_ray run {FLAGS} --out run --address ray://127.0.0.1
    ray list actors > actors.txt
    """
    assert_trained_on_the_cluster(
        in_namespaces("bash", "-c", script, env=os.environ | {"PATH": PATH})
    )


@pytest.mark.parametrize(
    ("job", "command"),
    [("train", "run"), ("resume", "resume"), ("sweep", "sweep"), ("reproduce", "reproduce")],
)
def test_each_job_is_its_command_under_plain_python(job, command):
    printed = subprocess.check_output([sys.executable, ROOT / f"jobs/{job}.py", "--", "--help"])
    assert printed.startswith(f"usage: pushsaga {command} ".encode())


def test_an_unreachable_address_is_bad_input():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        done = subprocess.run([*PUSHSAGA, "run", "--address", address], capture_output=True)
    assert done.returncode == 2 and b"No Ray cluster can be joined" in done.stderr
