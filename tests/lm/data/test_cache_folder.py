"""The cache is private and bounded."""

import os

import pytest
from samples import prose

from gzattn import GzattnError
from gzattn.lm.data import cache_folder, open_corpus


@pytest.fixture
def command(write, monkeypatch):
    """Reads files of 10,000 bytes as a new process would. Gives whether it had to pack."""

    def run(*names):
        monkeypatch.setattr(cache_folder, "_in_use", set())
        calls = []
        for name in names:
            if not os.path.exists(name):
                write(name, prose(10_000))
            open_corpus([name], progress=lambda *call: calls.append(call))
        return bool(calls)

    return run


def modes(*paths):
    return [path.stat().st_mode & 0o777 for path in paths]


def test_only_its_owner_can_read_a_pack(write, cache, monkeypatch):
    monkeypatch.setenv("GZATTN_CACHE", str(folder := cache / "new"))
    drafts, before = [], os.umask(0o022)
    try:
        open_corpus(
            [write("a.txt", "private")],
            progress=lambda *_: drafts.extend(modes(*folder.glob("*.partial"))),
        )
    finally:
        os.umask(before)
    [pack] = cache_folder.packs()
    assert (drafts, modes(folder, pack)) == ([0o700], [0o700, 0o600])
    pack.chmod(0o644)
    open_corpus([write("b.txt", "other")])
    assert modes(pack) == [0o600]


def test_the_least_recently_used_packs_go(command, monkeypatch):
    monkeypatch.setenv("GZATTN_CACHE_GB", "25e-6")
    assert [command(name) for name in "abacab"] == [True, True, False, True, False, True]
    assert len(cache_folder.packs()) == 2


def test_what_a_command_needs_stays_even_past_the_limit(command, monkeypatch):
    monkeypatch.setenv("GZATTN_CACHE_GB", "0")
    assert command("a", "b") and len(cache_folder.packs()) == 2
    assert command("c") and len(cache_folder.packs()) == 1


def test_only_what_can_be_made_again_is_removed(command, cache, monkeypatch):
    monkeypatch.setenv("GZATTN_CACHE_GB", "0")
    kept = [cache / "notes.txt", cache / "0.gzattn-pack-stdin"]
    gone = [cache / "piped-0.gzattn-pack-stdin", cache / "0.gzattn-pack.partial/draft"]
    for path in kept + gone:
        path.parent.mkdir(exist_ok=True)
        path.write_text("text")
    command("a")
    assert [path.exists() for path in kept + gone] == [True, True, False, False]


@pytest.mark.parametrize("limit", ["20GB", "-1", "nan"])
def test_a_bad_limit_is_named(command, monkeypatch, limit):
    monkeypatch.setenv("GZATTN_CACHE_GB", limit)
    with pytest.raises(GzattnError, match="GZATTN_CACHE_GB must be"):
        command("a")
