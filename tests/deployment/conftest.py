import pytest

from tests.deployment.harness import Consortium


@pytest.fixture
def founded(tmp_path):
    """A coordinator's home with no sites. Whatever a test starts from it is ended afterwards."""
    with Consortium(tmp_path / "a consortium's [folder]") as made:
        yield made


@pytest.fixture
def enrolled(founded, table_sites):
    """The same, with three sites admitted."""
    for folder in table_sites:
        founded.join(folder.name, folder)
    return founded
