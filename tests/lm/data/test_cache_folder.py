import sys

import platformdirs
import pytest
from platformdirs import macos, unix, windows

from gzattn.lm.data.cache_folder import cache_folder

SYSTEMS = {"linux": unix.Unix, "darwin": macos.MacOS, "win32": windows.Windows}


@pytest.mark.parametrize(
    ("system", "variable", "expected"),
    [
        ("linux", None, ".cache/gzattn"),
        ("linux", "XDG_CACHE_HOME", "set/gzattn"),
        ("darwin", None, "Library/Caches/gzattn"),
        ("darwin", "XDG_CACHE_HOME", "Library/Caches/gzattn"),
        ("win32", "LOCALAPPDATA", "set/gzattn"),
    ],
)
def test_an_existing_cache_is_found(tmp_path, monkeypatch, system, variable, expected):
    (tmp_path / expected).mkdir(parents=True)
    monkeypatch.delenv("GZATTN_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    if variable:
        monkeypatch.setenv(variable, str(tmp_path / "set"))
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(platformdirs, "PlatformDirs", SYSTEMS[system])
    known = {"CSIDL_LOCAL_APPDATA": str(tmp_path / "set")}  # what Windows itself would answer
    monkeypatch.setattr(windows, "get_win_folder", known.get)
    assert cache_folder() == tmp_path / expected
