"""The time to a test accuracy of 0.95 on four hosts 25 ms apart, with and without local steps.

It needs root, vde-switch and vde-wirefilter.
"""

import sys
from collections.abc import Iterator, Sequence

from benchmarks import hosts, plain_torch
from benchmarks.harness import Data, train
from benchmarks.local_steps import RECIPE, mnist
from benchmarks.wide_area import DELAY, one_way

TARGET, ROWS = 0.95, 12_800
STEPS = {1: 0.05, 16: 0.05}
"""For each H, the step that `local_steps` finds best, under another seed."""
SEEDS = 0, 1, 2


def run(data: Data) -> Iterator[str]:
    if not hosts.can_make_hosts():
        yield f"skipped: it needs root, and {', '.join(hosts.TOOLS)}"
        return
    with hosts.far_apart(4, DELAY) as sites:
        driver = sys.executable, "-m", "benchmarks.local_delay", data.mnist
        process = sites[0].start(*driver, *(site.address for site in sites))
        yield from map(str.rstrip, process.stdout)
        assert process.wait() == 0


def options_for(source: str, steps: int) -> dict[str, object]:
    X, y, X_test, y_test = mnist(source)
    return RECIPE | {
        "data": (X[:ROWS], y[:ROWS], X_test[:4000], y_test[:4000]),
        **{"model": plain_torch.cnn, "preprocess": "none", "shuffle": True, "nodes": 4},
        **{"local_steps": steps, "step_size": STEPS[steps], "epochs": 20, "evaluate_rows": 64},
        **{"on_epoch": lambda row: row["test_accuracy"] >= TARGET, "quiet": True},
    }


def on_the_head(source: str, addresses: Sequence[str]) -> Iterator[str]:
    import ray

    head, seconds = addresses[0], []
    ray.init(
        f"{head}:{hosts.PORT}", _node_ip_address=head, logging_level="ERROR", log_to_driver=False
    )
    yield f"one way, measured: {1e3 * one_way(addresses[1]):.1f} ms"
    placement = {"pin": {str(i): host for i, host in enumerate(addresses)}, "transport": "direct"}
    for steps in STEPS:
        seconds.append(0.0)
        for seed in SEEDS:
            result = train(**options_for(source, steps), **placement, seed=seed)
            assert result.status == "stopped"
            seconds[-1] += (spent := result.train_seconds)
            whole = sum(result.seconds.values())
            yield f"H = {steps}: {result.epochs} epochs in {spent:.1f} s; {whole:.1f} s in all"
    yield f"training, H = 1 / H = 16: {seconds[0] / seconds[1]:.1f} (target: at least 5)"


if __name__ == "__main__":
    for line in on_the_head(sys.argv[1], sys.argv[2:]):
        print(line, flush=True)
