"""Installing where no compiler works."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROGRAM = """
import sys
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in type(f).__module__]
import torch, gzattn
x = torch.ones(1, 2, 300, 8)
assert gzattn.attention(x, x, x, gzattn.build_mask(b"x" * 300, heads=2)).allclose(x)
print(gzattn.__file__)
"""


def test_without_a_compiler_it_installs_uses_sdpa_and_says_so(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps"]
    subprocess.run(
        [*pip, "--target", tmp_path, ROOT], env=os.environ | {"CXX": "false"}, check=True
    )
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == f"{tmp_path / 'gzattn' / '__init__.py'}\n"
    assert "C++ kernel is not available" in done.stderr and "sdpa" in done.stderr
