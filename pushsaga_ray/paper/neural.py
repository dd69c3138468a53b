"""The two-layer network on the 500-node geometric graph."""

from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.paper.experiment import Case, Claim, Experiment, Runs, Scale, curves

_EPOCHS = 150


def _cases(scale: Scale) -> list[Case]:
    epochs = scale.epochs or (10 if scale.quick else _EPOCHS)
    shared = {"model": "mlp", "topology": "geometric", "nodes": 20 if scale.quick else 500}
    shared |= {"partition": "by-label", "update": "atc"}
    cases = []
    for title, data in scale.images.items():
        own = {"data": data, "epochs": epochs, "step_size": 0.5}
        if title.startswith("CIFAR-10"):
            own |= {"epochs": scale.cifar10_epochs or epochs, "step_size": 0.1}
        for name in ("sgp", "saddopt", "push-saga"):
            cases.append(Case(title, METHODS[name].title, shared | own | {"algorithm": name}))
    return cases


def _claims(runs: Runs) -> list[Claim]:
    claims = []
    for title, by_method in runs.items():
        for what, column, sign in (
            ("lowest loss", "objective", -1),
            ("best test accuracy", "test_accuracy", 1),
        ):
            last = {name: record.column(column)[-1] for name, record in by_method.items()}
            figures = ", ".join(f"{name} {value:.4f}" for name, value in last.items())
            claims.append(
                Claim(
                    f"{title}: Push-SAGA has the {what}",
                    f"after {by_method['Push-SAGA'].summary['epochs']} epochs: {figures}",
                    all(sign * last["Push-SAGA"] >= sign * value for value in last.values()),
                )
            )
    return claims


NEURAL = Experiment(
    "A two-layer network",
    "64 sigmoid units on the geometric graph, with shards sorted by label. Every method uses the "
    "atc order, with step 0.5 on MNIST and 0.1 on CIFAR-10.",
    *(_cases, _claims, curves([("epoch", "objective"), ("epoch", "test_accuracy")])),
)
