"""Exact decentralized training over directed networks: Push-SAGA on Ray.

    import pushsaga_ray as ps
    result = ps.run(data="digits", nodes=8, topology="exponential")

Each name is imported when it is first used, so that an actor pays only for what it needs.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "api": ("run", "resume", "load", "compare"),
    "config.settings": ("Settings",),
    "errors": ("PushSagaError", "InputError", "RunError", "Interrupted"),
    "methods.method": ("Method",),
    "costs.cost": ("Cost",),
    "mixing.requests": ("push", "pull", "average"),
    "methods.penalty": ("Penalty",),
    "mixing.compressors": ("Compressor",),
    "methods.facts": ("Facts",),
    "models.families": ("Family",),
    "checks": ("check_method",),
    "results.result": ("Result",),
    "results.model": ("Model",),
    "reports.report": ("report",),
    "graphs.graph": ("Graph",),
    "graphs.build": ("make_graph",),
    "graphs.spectrum": ("graph_constants",),
    "analysis": ("theory",),
    "scikit": ("PushSAGAClassifier", "PushSAGARegressor"),
    "tuning.sweep": ("sweep",),
    "tuning.trainable": ("trainable", "Trainable"),
    "paper.reproduce": ("reproduce",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = list(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
