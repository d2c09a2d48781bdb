"""The version, and Ctrl-C before the command has begun."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gzattn

# Python runs this first. It presses Ctrl-C at the moment when a module is about to be imported.
PRESS = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(event, args):
    if event == "import" and args[0] == os.environ["PRESS_AT"]:
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
"""
SCRIPT = str(Path(sys.executable).with_name("gzattn"))


def interrupted(folder, module, *words):
    (folder / "sitecustomize.py").write_text(PRESS)
    path = os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])
    env = os.environ | {"PYTHONPATH": path, "PRESS_AT": module}
    return subprocess.run([sys.executable, *words], env=env, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("cyclopts", ["-m", "gzattn", "--help"]),
        ("torch", [SCRIPT, "train", "--help"]),
        ("gzattn.cli.paths", [SCRIPT, "generate", "run"]),
    ],
)
def test_ctrl_c_while_starting_leaves_no_traceback(module, words, tmp_path):
    done = interrupted(tmp_path, module, *words)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


@pytest.mark.parametrize("words", [[], ["--help"], ["--version"], ["serve", "--help"]])
def test_help_and_version_do_not_load_pytorch(words, tmp_path):
    done = interrupted(tmp_path, "torch", SCRIPT, *words)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout


def test_a_program_that_imports_the_library_keeps_its_ctrl_c(tmp_path):
    program = "try: import gzattn\nexcept KeyboardInterrupt: print('caught')"
    assert interrupted(tmp_path, "torch", "-c", program, "gzattn").stdout == "caught\n"


def test_the_version_is_the_projects(cli):
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    assert gzattn.__version__ == project["project"]["version"] == cli("--version")[1].strip()
