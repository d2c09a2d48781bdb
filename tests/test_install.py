"""The package as a user gets it."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from accuracy import check_backend, make_case
from samples import prose

ROOT = Path(__file__).parent.parent
BUILD_FILES = ("CMakeLists.txt", "LICENSE", "README.md", "pyproject.toml")
PROGRAM = """
import sys
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in type(f).__module__]
import torch, gzattn
torch.manual_seed(0)
q, k, v = torch.randn(3, 1, 2, 300, 8, dtype=torch.float64)
mask = gzattn.build_mask(b"x" * 300, "local", heads=2, block_size=32, window=1)
at = torch.arange(300)
seen = (at[:, None] >= at) & (at[:, None] // 32 - at // 32 <= 1)
expected = (q @ k.mT / 8**0.5).masked_fill(~seen, -torch.inf).softmax(-1) @ v
out = gzattn.attention(q.float(), k.float(), v.float(), mask)
torch.testing.assert_close(out, expected.float())
print(gzattn.__file__)
"""


def files(folder):
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in found if path.suffix not in (".pyc", ".so")}


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    """Unpacked. It is made from a clone in which a user has left a text, a page and a run."""
    folder = tmp_path_factory.mktemp("sdist")
    clone = folder / "clone"
    for stray in ("books/a.txt", "mask.html", "runs/demo/metrics.jsonl"):
        (clone / stray).parent.mkdir(parents=True, exist_ok=True)
        (clone / stray).touch()
    for name in ("csrc", "src"):  # and no other folder, since a real clone may hold a corpus
        shutil.copytree(ROOT / name, clone / name)
    for name in (".gitignore", *BUILD_FILES):
        shutil.copy(ROOT / name, clone)
    build = "from scikit_build_core.build import build_sdist; build_sdist('..')"
    subprocess.run([sys.executable, "-c", build], cwd=clone, check=True)
    (archive,) = folder.glob("*.tar.gz")
    subprocess.run(["tar", "xzf", archive], cwd=folder, check=True)
    return folder / archive.name.removesuffix(".tar.gz")


def test_the_sdist_holds_the_sources_and_nothing_of_the_users(sdist):
    for folder in ("src", "csrc"):
        assert files(sdist / folder) == files(ROOT / folder)
    names = {path.name for path in sdist.iterdir()}
    assert names == {".gitignore", "PKG-INFO", "csrc", "src", *BUILD_FILES}


@pytest.mark.slow
def test_without_a_compiler_it_installs_uses_sdpa_and_says_so(sdist, tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps"]
    subprocess.run(
        [*pip, "--target", tmp_path, sdist], env=os.environ | {"CXX": "false"}, check=True
    )
    assert files(tmp_path / "gzattn") == files(ROOT / "src" / "gzattn")
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout == f"{tmp_path / 'gzattn' / '__init__.py'}\n"
    assert "C++ kernel is not available" in done.stderr and "sdpa" in done.stderr


def test_the_main_job(cli, tmp_path):
    """cibuildwheel runs this on each wheel, which it installs without extras."""

    def run(*words):
        status, out, error = cli(*words)
        assert not status, error
        return out

    check_backend("native", *make_case(300, method="lz"))
    text, folder, page = tmp_path / "text.txt", tmp_path / "run", tmp_path / "page.html"
    text.write_bytes(prose(20_000))
    small = "--dim 16 --layers 1 --ffn 32 --seq-len 256 --steps 30 --warmup-steps 2 --lr 0.02"
    run("train", text, "--out", folder, "--method", "lz", *small.split())
    assert json.loads(run("eval", folder, text, "--json"))["bpb"] < 5  # it starts at 8
    sample = run("generate", folder, "--prompt", "The ", "--max-bytes", 40, "--temperature", 0)
    assert sample.startswith("The ") and len(sample) == len("The \n") + 40
    run("inspect", text, "--method", "lz", "--out", page)
    assert "<h1>text.txt</h1>" in page.read_text("utf-8")


def test_the_citation_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
