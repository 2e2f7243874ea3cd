import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from fedeeg.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real public EEG."""
    if not os.environ.get("FEDEEG_DATA"):
        pytest.skip("set FEDEEG_DATA to the folder of real EEG to run this test")
    return Path(os.environ["FEDEEG_DATA"])


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, giving its status, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def small_sites(tmp_path_factory):
    """Three synthetic hospitals of 12 people each. Copy one before changing it."""
    from tests.sites import write_small_sites

    return write_small_sites(tmp_path_factory.mktemp("sites"))


@pytest.fixture(scope="session")
def table_sites(tmp_path_factory):
    """Three synthetic feature tables of 24 people. Copy one before changing it."""
    from tests.sites import write_table_site

    folder = tmp_path_factory.mktemp("tables")
    return [write_table_site(folder / name) for name in ("east", "north", "west")]
