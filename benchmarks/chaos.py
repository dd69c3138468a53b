"""100 seeded faults, five to a run, on a Ray cluster of a head and two hosts within this machine.

Each run must end with the bits of an undisturbed one. `python -m benchmarks.chaos FIRST LAST`
injects only those faults, counted from 0. It needs Linux, and the right to trace its own processes.
"""

import multiprocessing
import os
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

import pushsaga_ray as ps
from benchmarks.faults import Store, drain_host, kill_host, reset_connections, start_host
from benchmarks.harness import train
from pushsaga_ray.errors import flag

FAULTS_A_RUN = 5
PHASES = ("pause", "training", "checkpoint", "recovery")
RELAUNCHING = ("actor", "host", "driver", "SIGTERM")
PORTS = range(7700, 7708)
PROBLEM = {"nodes": 4, "topology": "ring-plus:0.3", "epochs": 34, "evaluate_every": 1}
LONGEST_WAIT = 180.0
PROCESSES = multiprocessing.get_context("forkserver")


@dataclass
class Fault:
    kind: str
    phase: str
    """The one aimed at and, once it has struck, the one that it hit."""
    moment: float
    """The share of the phase's usual length that passes first."""
    size: float
    """Chooses the victim, or the length of an outage."""
    resumes: int = 0
    seconds: float = 0.0
    """Until the run is two epochs further, or the next fault strikes."""


def faults_of(number: int, is_on_s3: bool) -> list[Fault]:
    rng, faults = random.Random(number), list[Fault]()
    kinds = [*RELAUNCHING, "reset", "store" if is_on_s3 else "disk", "drain", "late host"]
    for kind in rng.sample(kinds, FAULTS_A_RUN):
        may_overlap = bool(faults) and faults[-1].kind in RELAUNCHING
        phase = rng.choice(PHASES[1 : 3 + may_overlap])
        faults.append(Fault(kind, phase, rng.random(), rng.random()))
    return faults


class Gauges:
    """What a driver shows of itself, and the epoch at which it waits for the next fault."""

    def __init__(self) -> None:
        self.phase, self.epoch, self.limit, self.launches = (
            PROCESSES.RawValue("i") for _ in range(4)
        )
        self.seconds = PROCESSES.RawArray("d", len(PHASES))

    def watch(self, owner: type, name: str, phase: int) -> None:
        original = getattr(owner, name)

        def watched(instance: Any, *arguments: Any) -> None:
            if PHASES[phase] == "training":
                self.epoch.value = max(self.epoch.value, instance.progress.epoch)
                while instance.progress.epoch >= self.limit.value:
                    time.sleep(0.01)
            self.launches.value += PHASES[phase] == "recovery"
            self.phase.value, began = phase, time.monotonic()
            try:
                original(instance, *arguments)
                self.seconds[phase] = time.monotonic() - began
            finally:
                self.phase.value = 0

        setattr(owner, name, watched)


def drive(arguments: list[str], gauges: Gauges, output: Any) -> None:
    from pushsaga_ray import cli
    from pushsaga_ray.reports import plots, report
    from pushsaga_ray.storage.checkpoints import Checkpoints
    from pushsaga_ray.training.driver import Driver

    for stream in (1, 2):
        os.dup2(output.fileno(), stream)
    sys.stdout = sys.stderr = open(2, "w", buffering=1)  # noqa: SIM115
    gauges.watch(Driver, "train_epoch", 1)
    gauges.watch(Checkpoints, "save", 2)
    gauges.watch(Driver, "_launch", 3)
    with (  # drawing would take longer than the training
        mock.patch.multiple(plots, figure=mock.Mock(), png=lambda figure: b""),
        mock.patch.object(report, "runs_page", return_value=""),
    ):
        sys.exit(cli.main(arguments))


class Site:
    """The cluster and the store that all runs share."""

    def __init__(self) -> None:
        from ray.cluster_utils import Cluster

        self.cluster, self.store = Cluster(), Store()
        self._add(num_cpus=0, include_log_monitor=False, no_monitor=True)
        self._hosts = {name: self._add(resources={name: 1}) for name in ("north", "south")}
        self._extras: list[Any] = []

    def replace_host(self, name: str) -> None:
        kill_host(self.cluster, self._hosts[name])
        self._hosts[name] = self._add(resources={name: 1})

    def drain_host(self, name: str) -> None:
        """Another of its name is there by then."""
        self._extras.append(self._hosts[name])
        self._hosts[name] = self._add(resources={name: 1})
        drain_host(self.cluster, self._extras[-1])

    def add_host(self) -> None:
        self._extras.append(self._add(num_cpus=4))

    def tidy(self) -> None:
        while self._extras:
            kill_host(self.cluster, self._extras.pop())

    def close(self) -> None:
        self.cluster.shutdown()
        self.store.close()

    def _add(self, **has: Any) -> Any:
        sizes = {"num_cpus": 1, "memory": 2**31, "object_store_memory": 10**8}
        return start_host(self.cluster, **sizes | {"wait": False} | has)


class Ordeal:
    """One run and its faults. Whenever its driver ends early, it is resumed."""

    def __init__(self, site: Site, options: dict[str, Any]) -> None:
        self._site, self._out, self._gauges = site, options["out"], Gauges()
        self._fault, self._struck = Fault("none", "pause", 0, 0), time.monotonic()
        self._spent: set[psutil.Process] = set()
        self._launches = 0
        self._is_direct, self.log = options["transport"] == "direct", bytearray()
        self._start("run", *(f"{flag(name)}={value}" for name, value in options.items()))

    def endure(self, faults: list[Fault]) -> None:
        gauges, target = self._gauges, 2
        for fault in faults:
            self._inject(fault, target)
            target = gauges.epoch.value + 2
        gauges.limit.value = 10**9
        self._await(lambda: gauges.epoch.value >= target)
        self._fault, self._struck = Fault("none", "pause", 0, 0), time.monotonic()
        self._await(lambda: self._driver.exitcode == 0)

    def close(self) -> None:
        self._driver.kill()

    def _inject(self, fault: Fault, epoch: int) -> None:
        """In the next recovery, or else from that epoch on."""
        gauges, phase = self._gauges, PHASES.index(fault.phase)
        gauges.limit.value = epoch + 3
        if fault.phase == "recovery":
            self._await(lambda: gauges.launches.value > self._launches or self._is_paused())
        else:
            self._await(lambda: gauges.epoch.value >= epoch)
            self._spent.clear()
        self._await(lambda: gauges.phase.value == phase or self._is_paused())
        time.sleep(fault.moment * gauges.seconds[phase])
        self._launches = gauges.launches.value
        self._await(lambda: self._strike(fault))
        self._fault, self._struck = fault, time.monotonic()

    def _is_paused(self) -> bool:
        return bool(self._gauges.epoch.value >= self._gauges.limit.value)

    def _strike(self, fault: Fault) -> bool:
        """False while there is nothing to hit."""
        if self._is_paused():
            self._spent.clear()
        family = psutil.Process().children(recursive=True)
        actors = [p for p in family if _is_actor(p) and p not in self._spent]
        phase = PHASES[self._gauges.phase.value]
        try:
            has_hit = self._harm(fault, psutil.Process(self._driver.pid), actors)
        except psutil.NoSuchProcess:
            return False
        if has_hit:
            fault.phase = phase
            self._spent.update(actors if fault.kind in RELAUNCHING else ())
            self.log += f"[{fault.kind} during {phase}]\n".encode()
        return has_hit

    def _harm(self, fault: Fault, driver: psutil.Process, actors: list[psutil.Process]) -> bool:
        match fault.kind:
            case "actor" if not actors:
                return False
            case "actor":
                actors[int(fault.size * len(actors))].kill()
            case "host":
                self._site.replace_host("north" if fault.size < 0.5 else "south")
            case "drain":
                self._site.drain_host("north" if fault.size < 0.5 else "south")
            case "late host":
                self._site.add_host()
            case "driver":
                driver.kill()
            case "SIGTERM":  # to the driver alone, or to every process of the run
                for process in [driver, *(actors if fault.size < 0.5 else ())]:
                    process.terminate()
            case "reset":  # the run's own links, or with refs those of Ray that carry the refs
                ours = [driver, *actors]
                ports = {c.laddr.port for p in ours for c in p.net_connections() if not c.raddr}
                ports = set(PORTS) if self._is_direct else ports
                return bool(reset_connections([p.pid for p in ours], ports))
            case "store":
                self._site.store.down_until = time.monotonic() + 15 * fault.size
            case "disk":  # no file may grow past 1 kB
                for process in [driver, *actors]:
                    process.rlimit(psutil.RLIMIT_FSIZE, (1000, psutil.RLIM_INFINITY))
        return True

    def _await(self, condition: Callable[[], bool]) -> None:
        while True:
            if self._driver.exitcode and time.monotonic() > self._site.store.down_until:
                self._fault.resumes += 1
                self.log += f"[exit code {self._driver.exitcode}]\n".encode()
                self._start("resume", self._out)
            self._fault.seconds = time.monotonic() - self._struck
            if condition():
                return
            if self._fault.seconds > LONGEST_WAIT or self._fault.resumes > 1:
                raise RuntimeError(f"The run does not get over {self._fault}")
            time.sleep(0.005)

    def _start(self, *arguments: str) -> None:
        reader, writer = PROCESSES.Pipe(duplex=False)
        command = [*arguments, f"--address={self._site.cluster.address}"]
        self._gauges.phase.value = 0
        self._driver = PROCESSES.Process(target=drive, args=(command, self._gauges, writer))
        self._driver.start()
        threading.Thread(target=self._listen, args=[reader], daemon=True).start()

    def _listen(self, reader: Any) -> None:
        while text := os.read(reader.fileno(), 4096):
            self.log += text


def _is_actor(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.name().startswith("ray::NodeActor") and process.status() != "zombie")
    return False


@contextmanager
def _scratch_home() -> Iterator[Path]:
    """With this file in its home, a head does not ask the cloud's metadata service where it is."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        environment = {
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        environment |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "none")
        with mock.patch.dict(os.environ, environment, HOME=home, RAY_TMPDIR=home):
            yield Path(home)


def _require_same(run: Any, undisturbed: Any) -> None:
    for row, right in zip(run.record.metrics, undisturbed.record.metrics, strict=True):
        if row | {"seconds": 0} != right | {"seconds": 0}:
            raise RuntimeError(f"The metrics differ: {row} against {right}")
    if run.model.nodes.tobytes() != undisturbed.model.nodes.tobytes():
        raise RuntimeError("The nodes differ.")


def _trial(site: Site, home: Path, number: int) -> tuple[list[Fault], bool]:
    """The faults of one run, and whether it ended as the undisturbed one does."""
    transport, precondition = ("refs", "direct")[number % 2], ("off", "on")[number // 2 % 2]
    is_on_s3 = number // 4 % 2 == 1
    problem = PROBLEM | {"data": home / "rows.npz", "precondition": precondition, "seed": number}
    out = site.store.uri(str(number)) if is_on_s3 else str(home / str(number))
    placement = {"actors": 2, "transport": transport, "out": out, "checkpoint_every": 1}
    if transport == "direct":
        placement |= {"pin": "0=north,1=north,2=south,3=south", "ports": f"{PORTS[0]}-{PORTS[-1]}"}
        if number % 3 == 0:  # with links within a host too
            placement |= {"actors": 3, "pin": "0=north,1=north,2=north,3=south"}
    undisturbed, faults = train(**problem, actors="none", quiet=True), faults_of(number, is_on_s3)
    with closing(Ordeal(site, problem | placement | {"max_recoveries": 10})) as ordeal:
        try:
            ordeal.endure(faults)
            _require_same(ps.load(out), undisturbed)
        except RuntimeError as error:
            print(ordeal.log.decode(errors="replace"), error, file=sys.stderr)
            return faults, False
    return faults, True


def run(data: object = None, first: int = 0, last: int = 99) -> Iterator[str]:
    seen, whole = list[Fault](), 0
    with _scratch_home() as home, closing(Site()) as site:
        preloaded = ("session", "cluster.workers", "reports.report")
        PROCESSES.set_forkserver_preload([f"pushsaga_ray.{name}" for name in preloaded])
        rng = np.random.default_rng(0)
        X = rng.normal(size=(120, 20)) * np.geomspace(1, 0.01, 20)
        np.savez(home / "rows.npz", X=X, y=X.sum(axis=1) + rng.normal(size=120) > 0)
        for number in range(first // FAULTS_A_RUN, last // FAULTS_A_RUN + 1):
            faults, is_same = _trial(site, home, number)
            site.tidy()
            seen, whole = seen + faults, whole + is_same * len(faults)
            for count, fault in enumerate(faults, number * FAULTS_A_RUN):
                yield (
                    f"{count}: {fault.kind} during {fault.phase}, {fault.resumes} resumes, "
                    f"{fault.seconds:.1f} s, {'same bits' if is_same else 'FAILED'}"
                )
    for name in ("kind", "phase", "resumes"):
        yield f"by {name}: {dict(Counter(getattr(fault, name) for fault in seen))}"
    yield (
        f"{whole} of {len(seen)} end with the same bits; the longest wait is "
        f"{max(fault.seconds for fault in seen):.0f} s (target: all, and under 60 s)"
    )


if __name__ == "__main__":
    for line in run(None, *map(int, sys.argv[1:])):
        print(line, flush=True)
