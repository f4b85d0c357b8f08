import promises
import pytest


@pytest.fixture(scope="session")
def today():
    return promises.results()
