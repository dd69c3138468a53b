"""Beyond the paper: links that change by round, and links that lose messages."""

from pushsaga_ray.paper.experiment import (
    Case,
    Claim,
    Experiment,
    Runs,
    Scale,
    curves,
    epochs_to_tolerance,
    shown,
)
from pushsaga_ray.usercode import Keywords

_CHANGING, _LOSSY = "Links that change", "Links that lose messages"


def _cases(scale: Scale) -> list[Case]:
    task = scale.main | {"nodes": 16, "step_size": 1.0, "tolerance": 1e-13, "epochs": 60}
    task |= {"l2": 2e-2, "step_size": 0.5, "epochs": 300} if scale.quick else {"l2": 1e-3}
    links: list[tuple[str, str, Keywords]] = [
        (_CHANGING, "static", {}),
        (_CHANGING, "one-peer", {"topology": "one-peer"}),
        (_LOSSY, "no loss", {}),
    ]
    for loss in (0.2, 0.5):
        links.append((_LOSSY, f"{loss:.0%} loss", {"link_loss": loss}))
        unprotected = {"link_loss": loss, "loss_protection": False}
        links.append((_LOSSY, f"{loss:.0%} loss, unprotected", unprotected))
    return [Case(panel, label, task | options) for panel, label, options in links]


def _claims(runs: Runs) -> list[Claim]:
    records = runs[_CHANGING] | runs[_LOSSY]
    epochs = {label: epochs_to_tolerance(record) for label, record in records.items()}
    sent = records["one-peer"].summary["bytes_sent"] / records["static"].summary["bytes_sent"]
    reached = {label: record.summary["status"] == "converged" for label, record in records.items()}
    claims = [
        Claim(
            f"{label}: 1e-13 within 1.5 times the epochs of the static, reliable run",
            f"epochs {shown(epochs[label])} against {shown(epochs['static'])}",
            reached[label] and epochs[label] <= 1.5 * epochs["static"],
        )
        for label in ("one-peer", "20% loss")
    ]
    claims += [
        Claim(
            "one-peer: at most 0.4 of the bytes", f"{sent:.2f}", reached["one-peer"] and sent <= 0.4
        ),
        Claim(
            "50% loss: 1e-13 is reached", f"epochs {shown(epochs['50% loss'])}", reached["50% loss"]
        ),
    ]
    for label in (label for label in records if "unprotected" in label):
        summary, least = records[label].summary, min(records[label].column("gap"))
        measured = f"{summary['status']} in epoch {summary['epochs']}; least gap {least:.1e}"
        claims.append(Claim(f"{label}: plain push-sum fails", measured, not reached[label]))
    return claims


UNRELIABLE = Experiment(
    "Unreliable links (beyond the paper)",
    "These claims are this project's, not the paper's. Push-SAGA in the cta order on 16 nodes of "
    "the exponential graph, with μ = 1e-3 and step 1, to a gap of 1e-13.",
    *(_cases, _claims, curves([("epoch", "gap"), ("bytes_sent", "gap")])),
)
