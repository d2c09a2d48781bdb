"""Summaries and opened blocks."""

import math

import pytest
import torch
from accuracy import assert_same_bits, check, check_backend, make_case, run
from samples import prose
from torch.utils._python_dispatch import TorchDispatchMode

import gzattn
from gzattn import GzattnError
from gzattn.attention import api
from gzattn.attention.clusters import Clusters
from gzattn.attention.skipped import Means, Skipping, portable

BOTH = {"summaries": True, "open_blocks": 3}
OPTIONS = [BOTH, {"summaries": True}, {"open_blocks": 2}]
UNION = {"method": "lz", "split_heads": False, "sinks": 1, "min_match": 1}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, "cpu", 2**17)


def by_hand(q, k, v, bias, size, summaries=False, open_blocks=0):
    """The last query of one head, key by key."""
    scale = len(q) ** -0.5
    logits = {n: q @ k[n] * scale + bias[n] for n in range(len(k)) if bias[n] > -math.inf}
    blocks = [range(n, n + size) for n in range(0, len(k) - size, size)]
    skipped = [keys for keys in blocks if not all(bias[n] == 0 for n in keys)]
    skipped.sort(key=lambda keys: -q @ k[keys].mean(0))
    for keys in skipped[:open_blocks]:
        logits = {n: q @ k[n] * scale for n in keys} | logits
    terms = [(logit, v[n]) for n, logit in logits.items()]
    for keys in skipped[open_blocks:] * summaries:
        terms.append((q @ k[keys].mean(0) * scale + math.log(size), v[keys].mean(0)))
    scores, values = map(torch.stack, zip(*terms, strict=True))
    return scores.softmax(0) @ values


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("settings", [UNION, {"method": "lz", "min_match": 1}], ids=str)
def test_the_reference_is_the_definition(settings, options):
    (q, k, v, _), mask = make_case(125, 8, torch.float64, block_size=12, **settings)
    out, bias = gzattn.attention(q, k, v, mask, backend="reference", **options), mask.to_bias()
    for head in range(4):
        for n in (5, 36, 100, 125):
            row = (q[1, head, n - 1], k[1, head, :n], v[1, head, :n], bias[1, head, n - 1])
            torch.testing.assert_close(out[1, head, n - 1], by_hand(*row, 12, **options))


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
    assert out[0, 0, -1].item() == pytest.approx(195.5)


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_padded_and_packed_documents_give_what_they_give_alone(backend):
    sizes, settings = [[64, 45, 48, 3], [70]], {"heads": 2, "block_size": 8, **UNION}
    text = torch.tensor([list(prose(160))] * 2)
    documents = torch.arange(4).repeat_interleave(torch.tensor(sizes[0])) * torch.tensor([[1], [0]])
    mask = gzattn.build_mask(text, lengths=[160, 70], documents=documents, **settings)
    tensors = torch.randn(4, 2, 2, 160, 16)
    tensors[:, 1, :, 70:] = torch.nan
    results = run(tensors, mask, backend=backend, **BOTH)
    assert not any(x[1, :, 70:].any() for x in results)
    for row, lengths in enumerate(sizes):
        for part in torch.arange(sum(lengths)).split(lengths):
            alone = gzattn.build_mask(text[:1, part], **settings)
            wanted = run(tensors[:, row, None][:, :, :, part], alone, backend="reference", **BOTH)
            torch.testing.assert_close([x[row, None][:, :, part] for x in results], wanted)


def test_the_log_sum_exp_and_its_gradient(backend):
    tensors, mask = make_case(100, 16, block_size=8, **UNION)
    inputs, results = [x.requires_grad_() for x in tensors[:3]], []
    for name in (backend, "reference"):
        out, lse = gzattn.attention(*inputs, mask, backend=name, return_lse=True, **BOTH)
        results.append([lse, *torch.autograd.grad(out.sum() + lse.square().sum(), inputs)])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("queries", [1, 1500])
def test_the_bits_do_not_depend_on_threads(set_threads, queries):
    tensors, mask = make_case(1500, kv_heads=2, queries=queries, block_size=16, **UNION)
    results = []
    for threads in (1, 3):
        set_threads(threads)
        results.append(run(tensors, mask, backend="native", **BOTH))
    assert_same_bits(*results)
    assert torch.equal(gzattn.attention(*tensors[:3], mask, **BOTH), results[0][0])


class Watch(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
        return result


def test_the_portable_path_holds_nothing_of_length_by_blocks_and_reads_no_device():
    """A tensor on the meta device has no values, so waiting for one would raise."""
    layout = gzattn.build_mask(prose(2048), heads=1, block_size=1, **UNION).layout
    x = torch.empty(1, 1, 2048, 4, device="meta")
    chosen = torch.empty(x.shape, dtype=torch.int32, device="meta")

    problem = portable.Problem(
        x, x, x, x[..., 0], chosen, layout, 1.0, True, Means(), 0, x[..., :3]
    )
    with pytest.MonkeyPatch.context() as patch, Watch() as watch:
        patch.setitem(portable._CHUNK_FLOATS, "meta", 2**20)
        portable.forward(problem, x)
        portable.backward(problem, x, x[..., 0], x[..., 0], [x, x, x])
    assert 0 < watch.largest <= 2**20


class Layer(torch.nn.Module):
    def __init__(self, mask, backend):
        super().__init__()
        self.mask, self.backend = mask, backend

    def forward(self, q, k, v):
        return gzattn.attention(q, k, v, self.mask, backend=self.backend, **BOTH)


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
    torch.testing.assert_close(found, run(tensors, mask, backend="reference", **BOTH))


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


def test_the_backward_pass_leaves_a_decoders_means_alone(backend):
    (q, k, v, grad), mask = make_case(60, 8, block_size=4, **UNION)
    skipping = Skipping(True, 3, state=Clusters())
    out, _ = api.run(q.requires_grad_(), k, v, mask, None, backend, False, skipping)
    for x in skipping.state.means(4).tensors:  # as when a cache drops or reorders its rows
        x.fill_(torch.nan)
    expected = run([q, k, v, grad], mask, backend=backend, **BOTH)
    assert_same_bits([out, *torch.autograd.grad(out, q, grad)], expected)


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


def test_threads_share_the_backward_pass_of_one_key_head(set_threads):
    (q, k, v, grad), mask = make_case(1100, 8, heads=1, method="local", block_size=32)
    tensors, options = (q, k, v, grad), {"summaries": True, "open_blocks": 2}
    set_threads(1)
    check(wanted := run(tensors, mask, **options), tensors, mask, **options)
    set_threads(3)
    assert_same_bits(run(tensors, mask, **options), wanted)
