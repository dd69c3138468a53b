"""Python's garbage collector, in the processes that are ours alone: the command and the actors."""

import gc


def collect_rarely() -> None:
    """Full collections take a fifth of the start-up, and find nothing among modules. Young
    garbage, which may hold a batch's tensors, is collected as often as ever.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 300)
