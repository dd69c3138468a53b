"""How to go on when the only copy of a site's rows is gone."""

import contextlib
import shlex
from collections.abc import Iterator

from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.read.sources import shard_paths
from pushsaga_ray.errors import PushSagaError, some
from pushsaga_ray.graphs.topologies import TOPOLOGIES
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.model_file import LATEST


@contextlib.contextmanager
def naming_a_way_on(s: Settings, folder: Folder | None) -> Iterator[None]:
    try:
        yield
    except PushSagaError as error:
        is_lost = error.lost_nodes and s.has_site_files
        if not (is_lost and folder and any(map(folder.has, (LATEST, "model.npz")))):
            raise
        sites = list(shard_paths(s.shards).items())
        gone = dict(sites[node] for node in error.lost_nodes)
        kept = {name: path for name, path in sites if name not in gone}
        flags = ["--shards", *kept.values(), "--nodes", str(len(kept))]
        if s.pin:
            names = {str(node): name for node, (name, _) in enumerate(sites)}
            pins = ((names.get(node, node), host) for node, host in s.pin.items())
            flags += ["--pin", ",".join(f"{node}={host}" for node, host in pins if node in kept)]
        flags += ["--address", s.address] if s.address else []
        flags += ["--init", folder.location, "--out", f"{folder}-rest"]
        has_file = not isinstance(s.topology, str) or s.topology.partition(":")[0] not in TOPOLOGIES
        error.args = (
            f"{error.args[0]}\nThe rows of the site {some(gone)} ({some(gone.values())}) cannot be "
            f"reached. If they are gone for good, go on without them from the last model"
            f"{', with a --topology that leaves the site out' * has_file}:\n"
            f"pushsaga run {shlex.quote(f'{folder}/config.toml')} {shlex.join(flags)}",
        )
        raise
