import pytest


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """A cache of the test's own, so that it can count and damage the packs."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("GZATTN_CACHE", str(folder))
    return folder


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file below the working folder, which is new and empty."""
    monkeypatch.chdir(tmp_path)

    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path.relative_to(tmp_path)

    return write_file
