"""A method is one file and a setting is one line: each is added to a copy of the package."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from samples import prose

import gzattn

TOY = Path(__file__).with_name("toy_method.py")
VERSION_1 = Path(__file__).parents[1] / "lm/training/version-1"

# An editable install redirects imports, so its finder goes before the copy is imported.
RUNNER = """
import json, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in finder.__module__]
sys.path.insert(0, ".")
from gzattn.cli import main
for command in json.loads(sys.argv[1]):
    main(command.split())
"""


@pytest.fixture
def package(tmp_path):
    from gzattn import _kernel

    copy = shutil.copytree(Path(gzattn.__file__).parent, tmp_path / "gzattn")
    shutil.copy(_kernel.__file__, copy)
    return copy


def run(package, *commands):
    words = [sys.executable, "-c", RUNNER, json.dumps(commands)]
    done = subprocess.run(words, cwd=package.parent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().splitlines()


def test_a_method_in_one_file_trains_generates_and_is_inspected(package):
    assert len(TOY.read_text().splitlines()) < 40
    shutil.copy(TOY, package / "masks/methods")
    (package.parent / "a.txt").write_bytes(prose(32 * 400))
    mask = "--method hardest --block-size 32 --seq-len 320"
    trained, inspected, *sample = run(
        package,
        f"train a.txt --out run --steps 3 --dim 16 --layers 1 --ffn 16 --eval-chunks 1 {mask}",
        f"inspect a.txt --json --out page.html {mask}",
        "generate run --prompt Hello --max-bytes 150 --seed 0",
    )
    assert trained.startswith("run: step 3 of 3")
    assert json.loads(inspected)["long_range_edges"] == 40 * 8  # one for each row from the third
    assert "hardest" in (package.parent / "page.html").read_text("utf-8")
    assert sample[0].startswith("Hello") and len("\n".join(sample)) > 50


def test_a_method_with_links_in_one_file_trains_and_generates(package):
    shutil.copy(TOY.with_name("toy_links.py"), package / "masks/methods")
    (package.parent / "a.txt").write_bytes(prose(32 * 400))
    sizes = "--dim 16 --layers 1 --ffn 16 --eval-chunks 1 --block-size 32 --seq-len 320"
    trained, *sample = run(
        package,
        f"train a.txt --out run --steps 3 --method first-copy {sizes}",
        "generate run --prompt Hello --max-bytes 150 --seed 0",
    )
    assert trained.startswith("run: step 3 of 3")
    assert sample[0].startswith("Hello") and len("\n".join(sample)) > 50


def test_a_setting_in_one_line_has_a_flag_and_leaves_version_1_resumable(package):
    config = package / "masks/config.py"
    line = '    novel: int = setting(7, "A setting from the future.", ge=0)\n'
    config.write_text(config.read_text().replace("    sinks: int", line + "    sinks: int"))
    shutil.copytree(VERSION_1, package.parent, dirs_exist_ok=True)
    shown = run(package, "train text.txt --out run --resume", "train --help")
    saved = tomllib.loads((package.parent / "run/settings.toml").read_text())
    assert shown[0].startswith(f"run: step {saved['steps']} of {saved['steps']}")
    assert saved["novel"] == 7
    assert any("--novel" in line for line in shown)
