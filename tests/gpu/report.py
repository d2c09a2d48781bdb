"""`make test-gpu`: run the CUDA tests and the benchmark, and print a report to send to us."""

import importlib.metadata
import json
import platform
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[2]
TESTS = ["tests/attention/triton", "tests/attention/test_flex.py"]
JSON = '{"version"'
LENGTHS = ["--lengths", "8192", "32768"]


def version(package):
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def machine():
    gpu = torch.cuda.get_device_properties(0)
    return [
        f"- {gpu.name}, sm{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB, "
        f"{gpu.shared_memory_per_block_optin:,} bytes of shared memory",
        f"- CUDA {torch.version.cuda}, Python {platform.python_version()}, {platform.system()}",
        "- " + ", ".join(f"{name} {version(name)}" for name in ("gzattn", "torch", "triton")),
    ]


def steps(precision):
    """The arguments of pytest, and of each benchmark."""
    bench = ["--device", "cuda", "--precision", precision, *LENGTHS, "--json"]
    rivals = ["--against", "dense", "sdpa"]
    return [
        ["pytest", "-q", "-rfEs", "--tb=short", *TESTS],
        ["gzattn", "bench", "attention", *bench, *rivals, "flex"],
        ["gzattn", "bench", "attention", *bench, *rivals, "--method", "lz", "--head-dim", "128"],
        ["gzattn", "bench", "decode", *bench],
        ["gzattn", "bench", "clusters", *bench],
    ]


def report(header, commands):
    """Its lines, and whether every command succeeded. One that fails does not stop the others."""
    lines, passed, results = ["# gzattn on a GPU", "", *header], True, []
    for program, *arguments in commands:
        title = " ".join([program, *arguments])
        print(f"Running {title}", file=sys.stderr)
        command = [Path(sys.executable).with_name(program), *arguments]
        done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        outcome = f"FAILED with status {done.returncode}" if done.returncode else "passed"
        output = done.stdout.decode(errors="replace").strip()
        output = output.replace(f"{ROOT}/", "").replace(f"{Path.home()}/", "~/")
        results += [json.loads(line) for line in output.splitlines() if line.startswith(JSON)]
        output = "\n".join(line for line in output.splitlines() if not line.startswith(JSON))
        lines += ["", f"## `{title}`: {outcome}", "", "```", output, "```"]
        passed &= not done.returncode
    return [*lines, "", "## Speed over PyTorch's dense attention", "", *table(results)], passed


def table(results):
    """The one for docs/gpu.md, from what `gzattn bench --json` printed."""
    yield "| Task | Method | Heads | Length | Time | Speed-up |"
    yield "|---|---|--:|--:|--:|--:|"
    for result in results:
        for row in (row for row in result["rows"] if row["contender"] == "gzattn"):
            clusters = row["task"] in ("prefill", "decode a token")
            cells = [row["task"], "clusters" if clusters else f"`{result['method']}`"]
            cells += [f"{result['heads']} of {result['dim']}", f"{row['length']:,}"]
            cells += [f"{1e3 * row['seconds']:.3g} ms", f"{row['speedup']:.1f}x"]
            yield f"| {' | '.join(cells)} |"


def main():
    if not torch.cuda.is_available():
        sys.exit(
            f"PyTorch {torch.__version__} sees no CUDA GPU: install its CUDA build, or run "
            "`make test-slow kernels`, which need none"
        )
    precision = "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    lines, passed = report(machine(), steps(precision))
    path = ROOT / "runs" / "gpu-report.md"
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    print(f"Please send us this report, which is also in {path}\n", file=sys.stderr)
    print(*lines, sep="\n")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
