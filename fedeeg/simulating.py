"""`fedeeg.simulate`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from fedeeg.results import AnyPath, Results, load_results
from fedeeg_common.errors import InputError
from fedeeg_common.progress import Progress, silent
from fedeeg_common.study_file import study_flags
from fedeeg_simulations import simulation
from fedeeg_simulations.site_folders import study_of_folders


def simulate(
    sites: Sequence[AnyPath],
    out: AnyPath,
    *,
    study: AnyPath | None = None,
    design: str | None = None,
    recipe: str | None = None,
    seed: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    secure: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    engine: simulation.Engine = "local",
    workers: int | None = None,
    cache: AnyPath | None = None,
    progress: Progress = silent,
) -> Results:
    """Run a study on site folders, or resume the one in `out`.

    The named settings override `settings`, which has the shape of a study file and overrides the
    file `study`. `cache` is a folder of prepared recordings to share between studies. Raises
    `InputError` for bad input and `FedeegError` for other failures.
    """
    if isinstance(sites, str | PathLike):
        raise InputError(f"sites must be a list of folders, such as [{str(sites)!r}].")
    if engine not in ("local", "ray") or (workers is not None and workers < 1):
        raise InputError("engine must be 'local' or 'ray', and workers at least 1.")
    flags = study_flags(
        settings,
        design=design,
        recipe=recipe,
        seed=seed,
        epsilon=epsilon,
        delta=delta,
        secure=secure,
    )
    out, shared = Path(out), Path(cache) if cache else None
    file = Path(study) if study else None
    resolved = study_of_folders([*map(Path, sites)], file, flags, [out, shared or out])
    simulation.simulate(
        resolved, out, engine=engine, workers=workers, cache=shared, progress=progress
    )
    return load_results(out)
