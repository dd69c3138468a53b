"""What a run tells whoever is on call, after each row of metrics."""

from pushsaga_ray.cluster import internals
from pushsaga_ray.cluster.connection import is_connected
from pushsaga_ray.cluster.gauges import Gauges
from pushsaga_ray.cluster.placement import work_a_round
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.progress import seconds_left
from pushsaga_ray.training.driver import Driver
from pushsaga_ray.training.stragglers import straggler, workloads


class Bulletins:
    """Ray's metrics; and, once each, a slow node and a placement that wastes time."""

    def __init__(self, driver: Driver, settings: Settings) -> None:
        self._driver, self._settings = driver, settings
        self._unsaid = [lambda: straggler(driver), self._overhead]
        has_metrics = is_connected() and not internals.is_client()
        name = driver.network.job.placement.name
        self._gauges = Gauges(name, driver.problem.graph.names) if has_metrics else None

    def update(self) -> None:
        driver, row = self._driver, self._driver.progress.history[-1]
        for find in list(self._unsaid):
            if text := find():
                driver.reporter.say(text)
                self._unsaid.remove(find)
        if self._gauges:
            gap = row.get("gap_bound") if row["gap"] is None else row["gap"]
            figures = {**row, "gap": gap, "recoveries": driver.progress.recoveries}
            self._gauges.update(figures, lambda: workloads(driver), driver.status is not None)

    def _overhead(self) -> str:
        driver, progress, settings = self._driver, self._driver.progress, self._settings
        if len(driver.network.blocks) == 1 or progress.seconds < 3:
            return ""
        arithmetic = progress.round * (work_a_round(driver.problem) * 1e-9 + 2e-5)
        left = seconds_left(progress.seconds, driver.share_done) or 0
        stays_apart = settings.has_site_files or settings.pin
        may_pack = settings.actors != "auto" and not (settings.kind.splits_a_node or stays_apart)
        is_long = progress.seconds > 10 * arithmetic and progress.seconds + left > 60
        text = "Most of this run is Ray's overhead: --actors auto gives the same numbers sooner."
        return text * (may_pack and is_long)
