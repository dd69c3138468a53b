"""How soon the command answers."""

import subprocess
from collections.abc import Iterator
from functools import partial

from benchmarks import harness
from benchmarks.harness import Data

COMMANDS = ("--help", "run --nodes 0", "run --topology exponental", "run --data absent.csv")


def run(data: Data) -> Iterator[str]:
    call = partial(subprocess.run, capture_output=True)
    contenders = {
        f"pushsaga {words}": harness.timed(partial(call, [*harness.PUSHSAGA, *words.split()]))
        for words in COMMANDS
    }
    yield from (
        f"{line} (target: 1 s)" for line in harness.listing(harness.interleaved(contenders))
    )
