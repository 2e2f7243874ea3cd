"""`fedeeg simulate`."""

import typer

from fedeeg.commands import _display, _options


def simulate(
    out: _options.Out,
    sites: _options.Sites = None,
    study: _options.StudyFile = None,
    design: _options.Design = None,
    recipe: _options.Recipe = None,
    seed: _options.Seed = None,
    epsilon: _options.Epsilon = None,
    delta: _options.Delta = None,
    secure: _options.Secure = None,
    settings: _options.Settings = None,
    engine: _options.Engine = _options.EngineName.local,
    workers: _options.Workers = None,
    cache: _options.Cache = None,
) -> None:
    """Run a federated study on this machine, with one folder per site."""
    from fedeeg import simulating
    from fedeeg_common.study_file import parse_settings

    with _display.progress_bars() as progress:
        found = simulating.simulate(
            sites or [],
            out,
            study=study,
            design=design,
            recipe=recipe,
            seed=seed,
            epsilon=epsilon,
            delta=delta,
            secure=secure,
            settings=parse_settings(settings or []),
            engine=engine.value,
            workers=workers,
            cache=cache,
            progress=progress,
        )
    _display.show_results(found)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(simulate)
