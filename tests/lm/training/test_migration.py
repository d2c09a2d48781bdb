"""Files that earlier releases wrote mean what they meant, whatever the defaults are now."""

import json
from pathlib import Path

from gzattn.lm.training import Settings, checkpoint, migration
from gzattn.lm.training.settings_file import read_settings

RUN = Path(__file__).parent / "version-1" / "run"


def test_each_setting_is_in_the_first_release_or_in_the_table():
    with checkpoint.opened(checkpoint.locate(RUN)) as file:
        first = json.loads(file.metadata()["header"])["settings"]
    assert Settings.specs().keys() - first.keys() == migration.IMPLIED.keys()


def test_a_missing_setting_comes_from_the_table_and_not_from_its_default(monkeypatch):
    assert checkpoint.read_header(RUN).settings.links == 8
    monkeypatch.setitem(migration.IMPLIED, "links", 5)
    assert checkpoint.read_header(RUN).settings.links == 5


def test_a_retired_setting_is_passed_over(tmp_path):
    header = checkpoint.read_header(RUN)
    fields = vars(header) | {"settings": header.settings.flat() | {"reading_rules": 3}}
    assert checkpoint.header_of(fields, "", "") == header
    (path := tmp_path / "settings.toml").write_text("reading_rules = 3\nsteps = 7\n")
    assert read_settings(path) == {"steps": 7}
