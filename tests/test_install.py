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


def test_without_a_compiler_it_installs_uses_sdpa_and_says_so(tmp_path):
    pip = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps"]
    subprocess.run(
        [*pip, "--target", tmp_path, ROOT], env=os.environ | {"CXX": "false"}, check=True
    )
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout == f"{tmp_path / 'gzattn' / '__init__.py'}\n"
    assert "C++ kernel is not available" in done.stderr and "sdpa" in done.stderr
