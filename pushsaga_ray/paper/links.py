"""Beyond the paper: what thin and late links and sleeping nodes cost, with the automatic step."""

from pushsaga_ray.errors import size_text
from pushsaga_ray.paper.experiment import Case, Claim, Experiment, Runs, Scale, curves
from pushsaga_ray.usercode import Keywords

_THIN, _FAULTY, _BASE = "Thin links", "Faults", "whole and reliable"
_BURSTS: Keywords = {"link_loss": 0.2, "link_burst": 10}
_LINKS: dict[str, dict[str, Keywords]] = {
    _THIN: {name: {"compress": name} for name in ("int8", "int4", "top-k:0.1")},
    _FAULTY: {
        "nodes awake half the time": {"node_use": 0.5},
        "0 to 5 rounds late": {"link_delay": 5},
        "20% loss": {"link_loss": 0.2},
        "20% loss in runs of 10": _BURSTS,
        "all at once": {"node_use": 0.5, "link_delay": 5} | _BURSTS,
    },
}


def _cases(scale: Scale) -> list[Case]:
    task = scale.main | {"nodes": 16, "topology": "random:0.3", "tolerance": 1e-12}
    task |= {"precondition": "off"}
    task |= {"l2": 0.05} if scale.quick else {"l2": 1e-3, "train_size": 3200}
    return [
        Case(panel, label, task | links.get(label, {}))
        for panel, links in _LINKS.items()
        for label in (_BASE, *links)
    ]


def _claims(runs: Runs) -> list[Claim]:
    summaries = {label: run.summary for label, run in (runs[_THIN] | runs[_FAULTY]).items()}
    base = summaries[_BASE]
    return [
        Claim(
            f"{label}: 1e-12 is reached",
            f"{run['epochs']} epochs; {run['rounds']:,} rounds "
            f"({run['rounds'] / base['rounds']:.2f} times); {size_text(run['bytes_sent'])} "
            f"({run['bytes_sent'] / base['bytes_sent']:.2g} times); step {run['step_size']:g}",
            run["status"] == "converged",
        )
        for label, run in summaries.items()
    ]


LINKS = Experiment(
    "Thin, late and absent links (beyond the paper)",
    "These claims are this project's, not the paper's. Push-SAGA on 3,200 rows and 16 nodes of an "
    "unbalanced random graph, with μ = 1e-3 and the automatic step, without a preconditioner.",
    *(_cases, _claims, curves([("round", "gap"), ("bytes_sent", "gap")])),
)
