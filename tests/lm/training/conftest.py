import pytest
from lm.training.support import SMALL
from samples import prose

from gzattn.lm import training


@pytest.fixture(scope="session")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_bytes(prose(20_000))
    return path


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def train(text):
    """Starts a run of a very small model."""
    return lambda out, **given: training.train(out, **SMALL | {"data": text} | given)


@pytest.fixture(scope="session")
def trained(tmp_path_factory, text):
    """A finished run, for tests that only read it. It has learnt enough to use its context."""
    out = tmp_path_factory.mktemp("trained") / "run"
    training.train(out, **SMALL | {"data": text, "steps": 60, "lr": 0.02})
    return out
