"""The kernel under sanitizers and on the other architecture, through a driver program."""

import os
import platform
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from accuracy import INSTRUCTION_SETS, check, make_case, needs, run

from gzattn.attention import native

FOREIGN, FOREIGN_ISA = ("aarch64", "neon") if platform.machine() == "x86_64" else ("x86_64", "avx2")
CASES = [
    {"length": 1, "dim": 8},
    {"length": 129, "dim": 64},
    {"length": 150, "dim": 33, "block_size": 24, "kv_heads": 2, "lengths": [150, 41]},
    {"length": 135, "dim": 24, "block_size": 16, "queries": 21},
    {"length": 300, "dim": 96, "block_size": 256, "heads": 1},
    {"length": 150, "dim": 33, "method": "lz", "kv_heads": 2, "lengths": [150, 41]},
    {"length": 90, "dim": 16, "method": "lz", "block_size": 16, "split_heads": False},
    {"length": 600, "dim": 20, "method": "lz", "window": 4, "queries": 3, "split_heads": False},
    {
        "length": 70,
        "dim": 8,
        "method": "lz",
        "block_size": 16,
        "documents": [[0] * 21 + [1] * 49] * 2,
    },
]


def need(*programs):
    """CI installs these, and there a missing one is a failure."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    found = [shutil.which(program, path=path) for program in programs]
    if not all(found):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(programs)}")
    return found


def build(folder, *options):
    (cmake,) = need("cmake")
    subprocess.run([cmake, "-S", Path(__file__).parent, "-B", folder, *options], check=True)
    subprocess.run([cmake, "--build", folder, "--parallel", str(os.cpu_count())], check=True)
    return folder / "driver"


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    flags = "-O0 -fsanitize=address,undefined -fno-sanitize-recover=all"
    emulate = "avx512" in native.instruction_sets()
    folder = tmp_path_factory.mktemp("sanitized")
    return [build(folder, f"-DCMAKE_CXX_FLAGS={flags}", f"-DEMULATE_BF16={emulate}")]


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    compiler, qemu = need(f"{FOREIGN}-linux-gnu-g++", f"qemu-{FOREIGN}")
    driver = build(
        tmp_path_factory.mktemp("foreign"),
        "-DCMAKE_BUILD_TYPE=Release",
        "-DCMAKE_SYSTEM_NAME=Linux",
        f"-DCMAKE_SYSTEM_PROCESSOR={FOREIGN}",
        f"-DCMAKE_CXX_COMPILER={compiler}",
    )
    return [qemu, "-cpu", "max", "-L", f"/usr/{FOREIGN}-linux-gnu", driver]


def storage(x):
    return torch.empty(0, dtype=torch.uint8).set_(x.untyped_storage()).numpy()


def sized(x):
    return struct.pack("q", len(storage(x))) + storage(x).tobytes()


def check_driver(command, dtype, monkeypatch):
    """Checks every case, with the driver in place of the extension module."""

    def call(dtype, sizes, scale, lists, tensors):
        message = struct.pack("15qf", dtype, *sizes, scale) + b"".join(map(sized, lists))
        message += struct.pack("q", len(tensors))
        for x in tensors:
            message += struct.pack("4q", x.storage_offset() * x.itemsize, *x.stride()[:3])
            message += sized(x)
        done = subprocess.run([*command, "3"], input=message, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        reply = np.frombuffer(done.stdout, np.uint8)
        for buffer in map(storage, tensors):
            buffer[:], reply = np.split(reply, [len(buffer)])

    monkeypatch.setattr(native, "_call", call)
    for case in CASES:
        tensors, mask = make_case(dtype=dtype, **case)
        check(run(tensors, mask, backend="native"), tensors, mask)


DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)


@DTYPES
@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_no_bad_access_or_undefined_behaviour(sanitized, isa, dtype, monkeypatch):
    check_driver([*sanitized, isa], dtype, monkeypatch)


@needs("avx512")
def test_bf16_dot_build_with_emulated_instructions(sanitized, monkeypatch):
    check_driver([*sanitized, "emulated"], torch.bfloat16, monkeypatch)


@DTYPES
@pytest.mark.parametrize("isa", [FOREIGN_ISA, "plain"])
def test_the_other_architecture(foreign, isa, dtype, monkeypatch):
    check_driver([*foreign, isa], dtype, monkeypatch)
