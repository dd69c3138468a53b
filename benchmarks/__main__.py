"""Run all benchmarks, or those named. Times are medians, with the least and the most."""

import argparse
import subprocess
import sys
from importlib import import_module

from benchmarks.harness import Data

NAMES = (
    *("linear", "transports", "driver_memory", "cores", "network", "network_memory", "scaling"),
    *("loading", "sparse", "checkpoints", "startup", "assembly", "sweep", "auto_step"),
    *("peers", "preconditioning", "plain_or_not", "unseen"),
    *("own_method", "methods", "compression", "wide_area"),
    *("checkpoint_memory", "chaos", "iterates"),
    *("whole_call", "cluster_data", "growth", "unseen_tables", "trees", "choosing"),
    *("fine_tuning", "optimizers", "image_memory", "local_steps", "local_variants", "local_delay"),
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--mnist", default="mnist", help="a local copy of MNIST")
    parser.add_argument("--cifar10", default="cifar10", help="a local copy of CIFAR-10")
    parser.add_argument("--tables", default="tables", help="a folder with adult and heart/")
    options = parser.parse_args()
    if strangers := set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {min(strangers)}; choose from {', '.join(NAMES)}")
    if len(options.names) != 1:
        # A process for each, so that none inherits another's memory or threads.
        command = [sys.executable, "-m", "benchmarks"]
        command += ["--mnist", options.mnist, "--cifar10", options.cifar10]
        command += ["--tables", options.tables]
        return sum(subprocess.call([*command, name]) != 0 for name in options.names or NAMES)
    module = import_module(f"benchmarks.{options.names[0]}")
    print(f"\n{options.names[0]}: {module.__doc__}".partition("\n\n")[0], flush=True)
    for line in module.run(Data(options.mnist, options.cifar10, options.tables)):
        print(f"  {line}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
