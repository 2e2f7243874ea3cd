"""Saying how long a simulation will take, before its first round."""

from collections.abc import Callable
from pathlib import Path

from fedeeg_client.custody.home import SiteHome
from fedeeg_client.learning.pace import expected_seconds, measure_pace, spell_duration
from fedeeg_common.models import network_class
from fedeeg_common.progress import Progress
from fedeeg_common.study import Study
from fedeeg_simulations.engines.local import available_cores
from fedeeg_simulations.references.pool import gather


def forecast(study: Study, out: Path, workers: int | None) -> str:
    """A sentence on the time that a study takes, once its sites under `out` are prepared."""
    pool = gather(study, [SiteHome(out / "sites" / name) for name in study.names])
    wards = list(pool.wards.values())
    pace, device = measure_pace(wards[0]), next(wards[0].network.parameters()).device
    seconds = sum(expected_seconds(ward, pace, pool.plan) for ward in wards)
    busy = min(workers or available_cores(), available_cores(), len(wards))
    where = f"{busy} CPU core{'s' * (busy > 1)}"
    if device.type != "cpu":
        busy, where = 1, "the GPU"
    return (
        f"Expected time for the whole study: {spell_duration(seconds / busy)} on {where}. "
        "If it is stopped, the same command resumes it."
    )


def with_forecast(
    progress: Progress, notify: Callable[[str], None], study: Study, out: Path, workers: int | None
) -> Progress:
    """A `Progress` that also gives the forecast as training starts. Small models need none."""
    due = not network_class(study.recipe).stackable

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due
        if due and stage.startswith("Training"):
            due = False
            notify(forecast(study, out, workers))
        progress(stage, done, total)

    return report
