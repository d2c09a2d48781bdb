import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# Triton reads this when it is imported, which PyTorch's compiler may do at any time.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """No test packs a corpus into the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GZATTN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; gives (exit status, stdout, stderr)."""
    from gzattn.cli import main

    def run(*args):
        capsys.readouterr()
        status = 0
        try:
            main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time, and parallel workers must agree on each test's name."""
    return argname if isinstance(val, bytes) else None
