"""The C++ under sanitizers and on the other architecture, through a driver program."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from accuracy import INSTRUCTION_SETS, check, make_case, needs, run
from attention.cluster_checks import check_kernel
from builds.remote import Remote
from samples import prose

import gzattn
from gzattn.attention import native
from gzattn.attention.cache.dtypes import cache_dtype_of, narrowed, widened
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.model.generation import Decoder
from gzattn.masks.finder import Finder, ladder

pytestmark = pytest.mark.slow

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
RULE = {"summaries": True, "open_share": 0.2}
DECODING = {"length": 290, "dim": 19, "block_size": 40, "method": "lz", "kv_heads": 2, "queries": 2}
CLUSTERED = [
    ({"length": 141, "dim": 19, "block_size": 2, "method": "lz"}, RULE | {"cluster_span": 16}),
    (
        {"length": 290, "dim": 72, "block_size": 70, "heads": 1, "method": "local"},
        {"summaries": True},
    ),
    ({"length": 99, "dim": 64, "block_size": 8, "queries": 5, "kv_heads": 1}, {"open_blocks": 2}),
    (DECODING, RULE | {"cluster_span": 80}),
]
MODELS = [
    {"dim": 1, "heads": 1, "ffn": 65, "positions": "learned"},
    {"dim": 66, "heads": 3, "ffn": 257, "method": "lz", "min_match": 1, "votes": True},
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


def check_attention(remote, dtype, cases):
    for case, options in cases:
        tensors, mask = make_case(dtype=dtype, **case)
        check(run(tensors, mask, backend="native", **options), tensors, mask, **options)
        remote.storages.clear()
    assert "attend" in remote.called


@pytest.fixture(
    params=[
        *(pytest.param(("sanitized", *isa.values), marks=isa.marks) for isa in INSTRUCTION_SETS),
        ("foreign", FOREIGN_ISA),
        ("foreign", "plain"),
        *[("foreign", "neondot")] * (FOREIGN_ISA == "neon"),
    ],
    ids="-".join,
)
def remote(request, monkeypatch):
    kind, isa = request.param
    monkeypatch.setattr(native, "_HELD_FLOATS", 1)  # 16-bit gradients then take several rounds
    return Remote(request.getfixturevalue(kind), isa, monkeypatch)


DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)


@DTYPES
def test_attention(remote, dtype):
    check_attention(remote, dtype, [(case, {}) for case in CASES])


@needs("avx512")
def test_bf16_dot_build_with_emulated_instructions(sanitized, monkeypatch):
    remote = Remote(sanitized, "emulated", monkeypatch)
    check_attention(remote, torch.bfloat16, [(case, {}) for case in CASES])


@pytest.mark.parametrize("case", CLUSTERED, ids=str)
def test_clusters(remote, case):
    for whole in (False, True):
        check_kernel(*make_case(**case[0]), case[1], whole)
        remote.storages.clear()
    assert "attend_pages" in remote.called


@pytest.mark.parametrize("kind", ["int8", "float16", "bfloat16", None])
def test_a_cache_of_pages(remote, kind):
    (q, k, v, _), mask = make_case(130, 40, kv_heads=2, block_size=8, method="local")
    options = RULE | {"cluster_span": 32}
    cache = gzattn.Cache("auto", 4, block_size=8, dense_start=0, cache_dtype=kind, **options)
    parts = (slice(129), slice(129, None))
    out = torch.cat([cache.attention(0, *(x[:, :, own] for x in (q, k, v))) for own in parts], 2)
    k, v = (widened(narrowed(x, cache_dtype_of(kind)), x.dtype, 40) for x in (k, v))
    wanted = gzattn.attention(q, k, v, mask, backend="reference", **options)
    assert ((out - wanted).abs().amax(3) < 1e-3).float().mean() > 0.9
    assert "attend_pages" in remote.called


@pytest.mark.parametrize("shape", MODELS, ids=lambda shape: str(shape["dim"]))
def test_the_layers_and_a_step(remote, shape):
    model, text = ByteLM(ModelConfig(**shape, layers=1, block_size=16)), prose(65)
    ids, results = torch.tensor([list(text)]), []
    for fused in (False, True):
        logits = model.fuse(fused)(ids)
        results.append([logits, *torch.autograd.grad(logits.sin().mean(), [*model.parameters()])])
    torch.testing.assert_close(*results)
    remote.storages.clear()
    decoder = Decoder(model.fuse(False), text[:63])
    for position in (63, 64):  # which ends a block, and begins one
        decoder.append(text[position])
        torch.testing.assert_close(decoder.logits, results[0][0][0, position])
    assert {"linear", "weight_grads", "step"} <= remote.called


@pytest.mark.parametrize("kind", ["sanitized", "foreign"])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64], ids=str)
def test_the_link_finder(request, kind, dtype, monkeypatch):
    """Matches run into the start of the text, and the zeros before it. With key 0 all collide."""
    remote = Remote(request.getfixturevalue(kind), "plain", monkeypatch)
    function = "byte_links" if dtype == torch.uint8 else "token_links"
    text = bytes(40) + prose(700) + bytes(40) + prose(300)
    for length, links, min_match, reach, key, piece in (
        (1, 1, 1, 1, 1, 1),
        (1080, 8, 3, 2**31, 2**62 + 12345, 1080),
        (1080, 256, 1, 2**31, 0, 7),
        (1080, 1, 32, 750, 2**62 + 12345, 1),
    ):
        items = torch.tensor(list(text[:length]), dtype=dtype)
        keys = torch.full((length, links), -1, dtype=torch.int32)
        matches = torch.zeros_like(keys, dtype=torch.uint8)
        addresses = [x.data_ptr() for x in (items, keys, matches)]
        remote.call(function, ladder(min_match), links, reach, key, length, piece, *addresses)
        expected = Finder(links, min_match, reach, items.numpy().dtype).extend(items.numpy())
        assert [keys.tolist(), matches.tolist()] == [x[:, 1:].tolist() for x in expected]
