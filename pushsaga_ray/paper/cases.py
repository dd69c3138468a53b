"""Running cases side by side on Ray, each only once."""

import hashlib
import json
from collections.abc import Sequence

from pushsaga_ray.cluster import connection
from pushsaga_ray.cluster.capacity import cluster_capacity
from pushsaga_ray.errors import PushSagaError, RunError, counted
from pushsaga_ray.progress import Reporter
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import Record
from pushsaga_ray.usercode import Keywords


def records_of(
    cases: Sequence[Keywords], folder: Folder, address: str | None, reporter: Reporter
) -> list[Record]:
    """Each case is kept in a folder named by its options, and is skipped if that is complete."""
    names = [
        hashlib.sha256(json.dumps(case, sort_keys=True).encode()).hexdigest()[:12] for case in cases
    ]
    missing = {
        n: c for n, c in zip(names, cases, strict=True) if not folder.has(f"{n}/summary.json")
    }
    reporter.say(f"{len(missing)} of {len(set(names))} cases are still to run.")
    if missing:
        _run_all(missing, folder, address, reporter)
    return [Record.load(folder.below(name)) for name in names]


def _run_all(
    cases: dict[str, Keywords], folder: Folder, address: str | None, reporter: Reporter
) -> None:
    import ray

    from pushsaga_ray.node import memory
    from pushsaga_ray.tuning.store import Pools, running_store

    pools = Pools({"actors": "auto", "quiet": True})
    problems = {name: pools.inputs(case).job().known_problem() for name, case in cases.items()}
    needs = {name: sum(memory.need(problem)) for name, problem in problems.items() if problem}
    with connection.connected(address), running_store(pools) as store:
        task = ray.remote(_run_case)
        largest = max(host.memory for host in cluster_capacity().hosts)
        running = {
            task.options(memory=int(min(needs[name], largest))).remote(case, store): name
            for name, case in cases.items()
        }
        try:
            while running:
                ref = ray.wait(list(running))[0][0]
                record = ray.get(ref)
                record.save(folder.below(running.pop(ref)))
                config, summary = record.config, record.summary
                reporter.say(
                    f"[{len(cases) - len(running)}/{len(cases)}] {config['algorithm']} on "
                    f"{counted(config['nodes'], 'node')}: {summary['status']} after "
                    + counted(summary["epochs"], "epoch")
                )
        except ray.exceptions.RayError as error:
            cause = getattr(error, "cause", error)
            raise cause if isinstance(cause, PushSagaError) else RunError(str(error)) from None
        finally:
            for ref in running:
                ray.cancel(ref, force=True)


def _run_case(options: Keywords, store: object) -> Record:
    from pushsaga_ray.api import execute
    from pushsaga_ray.config.settings import Settings
    from pushsaga_ray.tuning.store import pool_from

    settings = Settings.create(**options, actors="auto", quiet=True)
    return execute(settings, pool=pool_from(store, options), nested=True).record
