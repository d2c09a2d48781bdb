"""Summaries and opened blocks without a span, where each block is a cluster."""

import pytest
import torch
from accuracy import assert_same_bits, check_backend, make_case, run
from samples import prose

import gzattn
from gzattn import GzattnError
from gzattn.attention.clusters import portable

BOTH = {"summaries": True, "open_blocks": 3}
OPTIONS = [BOTH, {"summaries": True}, {"open_blocks": 2}]
UNION = {"method": "lz", "split_heads": False, "sinks": 1, "min_match": 1}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, "cpu", 2**20)


def test_it_is_a_span_of_one_block(backend):
    tensors, mask = make_case(125, 8, block_size=12, **UNION)
    ours, wanted = (run(tensors, mask, backend=backend, cluster_span=n, **BOTH) for n in (0, 12))
    assert_same_bits(ours, wanted)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    "case",
    [
        {"length": 300, "block_size": 32, "kv_heads": 2, **UNION},
        {"length": 290, "block_size": 2, "dim": 24, "method": "lz", "min_match": 1},
        {"length": 450, "block_size": 70, "dim": 72, "heads": 3, "kv_heads": 1, "method": "local"},
        {"length": 333, "block_size": 16, "queries": 50, "method": "gzip-topk", "top_k": 2},
        {"length": 700, "block_size": 8, "queries": 1, "kv_heads": 1, **UNION},
    ],
    ids=str,
)
def test_accuracy(backend, case, options):
    check_backend(backend, *make_case(**case), **options)


def test_narrow_types(dtype):
    check_backend("native", *make_case(200, 40, dtype, block_size=16, **UNION), **BOTH)


@pytest.mark.parametrize("width", [8, 80])
def test_values_of_their_own_width(backend, width):
    (q, k, _, _), mask = make_case(150, 32, block_size=8, **UNION)
    check_backend(backend, [q, k, *torch.randn(2, 2, 4, 150, width)], mask, **BOTH)


@pytest.mark.parametrize("settings", [UNION, {"method": "bigbird"}], ids=str)
def test_with_every_block_open_each_key_counts_once(backend, settings):
    tensors, mask = make_case(200, 16, block_size=8, **settings)
    dense = run(tensors, gzattn.build_mask(prose(200), "dense", 1))
    ours = run(tensors, mask, backend=backend, summaries=True, open_blocks=10**6)
    torch.testing.assert_close(ours, dense)


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_a_tie_goes_to_the_later_block(backend):
    mask = gzattn.build_mask(prose(200), "local", 1, block_size=2, window=0)
    q, v = torch.zeros(1, 1, 200, 4), torch.arange(200.0).view(1, 1, 200, 1)
    out = gzattn.attention(q, q, v, mask, backend=backend, open_blocks=3)
    assert out[0, 0, -1].item() == pytest.approx((sum(range(4)) + sum(range(192, 200))) / 12)


def test_the_log_sum_exp_and_its_gradient(backend):
    tensors, mask = make_case(100, 16, block_size=8, **UNION)
    inputs, results = [x.requires_grad_() for x in tensors[:3]], []
    for name in (backend, "reference"):
        out, lse = gzattn.attention(*inputs, mask, backend=name, return_lse=True, **BOTH)
        results.append([lse, *torch.autograd.grad(out.sum() + lse.square().sum(), inputs)])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


class Layer(torch.nn.Module):
    def __init__(self, mask, backend):
        super().__init__()
        self.mask, self.backend = mask, backend

    def forward(self, q, k, v):
        return gzattn.attention(q, k, v, self.mask, backend=self.backend, open_share=0.3, **BOTH)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "convert",
    [
        lambda layer, inputs: torch.compile(layer, backend="aot_eager", fullgraph=True),
        lambda layer, inputs: torch.export.export(layer, inputs).module(),
        torch.jit.trace,
    ],
    ids=["compile", "export", "trace"],
)
def test_a_captured_program_chooses_its_blocks_anew(backend, convert):
    tensors, mask = make_case(60, 8, block_size=4, **UNION)
    program = convert(Layer(mask, backend), tuple(torch.randn(3, 2, 4, 60, 8)))
    inputs = [x.requires_grad_() for x in tensors[:3]]
    out = program(*inputs)
    found = [out, *torch.autograd.grad(out, inputs, tensors[3])]
    torch.testing.assert_close(
        found, run(tensors, mask, backend="reference", open_share=0.3, **BOTH)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"summaries": 4},
        {"open_blocks": -1},
        {"open_blocks": 1.5},
        {"summaries": True, "backend": "flex"},
    ],
    ids=str,
)
def test_bad_options(options):
    tensors, mask = make_case(8, 8)
    with pytest.raises(GzattnError, match=next(iter(options))):
        gzattn.attention(*tensors[:3], mask, **options)


@pytest.mark.parametrize("size", [30, 1e3, 1e8])
@pytest.mark.parametrize("queries", [2, 200])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_very_large_logits(options, queries, size, backend):
    """The weights still sum to one, and a key with all weight gives q and k no gradient."""
    (q, k, v, grad), mask = make_case(200, 24, block_size=6, kv_heads=2, queries=queries, **UNION)
    tensors = [q * size, k * size, v, grad]
    out, grad_q, grad_k, grad_v = run(tensors, mask, backend=backend, **options)
    torch.testing.assert_close(
        grad_v.sum(2), grad.unflatten(1, (2, 2)).sum((2, 3)), atol=1e-4, rtol=0
    )
    if size == 1e8:
        assert not grad_q.any() and not grad_k.any()
        expected = run(tensors, mask, backend="reference", **options)
        torch.testing.assert_close([out, grad_v], expected[::3])


def test_large_logits_by_the_rule(dtype):
    (q, k, v, grad), mask = make_case(200, 24, dtype, block_size=6, **UNION)
    check_backend("native", [q * 10, k * 10, v, grad], mask, **BOTH)


@pytest.mark.parametrize("options", [{}, BOTH], ids=str)
def test_the_gradient_of_a_large_log_sum_exp(options, backend):
    """With equal keys, each query's is that key, however its weights are rounded."""
    (q, k, v, _), mask = make_case(60, 8, block_size=4, method="local")
    q, k = (q.sign() * 2**12).requires_grad_(), torch.full_like(k, 2**12)
    _, lse = gzattn.attention(q, k, v * 0, mask, 1, backend, return_lse=True, **options)
    torch.testing.assert_close(torch.autograd.grad(lse.sum(), q)[0], k)
