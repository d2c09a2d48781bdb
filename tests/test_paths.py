"""A ~ reaches a command unexpanded in --flag=~/name, and may also just begin a file's name."""

import pytest
from samples import prose


@pytest.mark.parametrize(
    "args",
    [
        ["generate", "~/missing"],
        ["eval", "~/missing"],
        ["inspect", "~/missing"],
        ["train", "--out=~/missing", "--resume"],
        ["study", "all", "--out=~/missing", "--report-only"],
        ["study", "all", "--config=~/missing", "--dry-run"],
    ],
)
def test_the_home_folder_is_expanded(cli, args, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    status, _, err = cli(*args)
    assert status == 1 and str(tmp_path / "home" / "missing") in err


def test_a_name_that_begins_with_a_tilde(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~notes.txt").write_bytes(prose(2000))
    status, out, _ = cli("inspect", "~notes.txt")
    assert status == 0 and "2,000" in out
