import re
import sys
import tomllib
from pathlib import Path

import pytest

from gzattn.errors import GzattnError, import_extra

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PACKAGES = [
    (re.match(r"\w+", requirement.replace("llama-cpp", "llama_cpp"))[0], extra)
    for extra, requirements in PROJECT["project"]["optional-dependencies"].items()
    for requirement in requirements
    if extra != "dev"
]


def test_help_says_what_each_command_does(cli):
    status, out, _ = cli("--help")
    assert status == 0
    for name in ("train", "eval", "generate", "inspect", "study", "bench", "download"):
        assert re.search(rf" {name} +[A-Z]\w+ ", out), name


@pytest.mark.parametrize(("package", "extra"), PACKAGES)
def test_a_missing_package_names_its_extra(monkeypatch, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(GzattnError, match=re.escape(f'pip install ".[{extra}]"')):
        import_extra(package, "this")
