"""Grouped heads, unequal lengths, and fewer queries than keys."""

import pytest
import torch
from accuracy import assert_same_bits, check_backend, make_case, run
from attention.test_transforms import RECORDERS, bound
from samples import prose

import gzattn
from gzattn.attention import sdpa


@pytest.mark.parametrize("kv_heads", [1, 2, 4])
def test_grouped_heads(kv_heads, backend, dtype):
    tensors, mask = make_case(260, 32, dtype, heads=8, kv_heads=kv_heads, block_size=32)
    check_backend(backend, tensors, mask)


def test_grouped_keys_are_not_copied():
    (q, k, v, _), mask = make_case(256, heads=8, kv_heads=2)
    with torch.profiler.profile(profile_memory=True) as profile:
        gzattn.attention(q, k, v, mask)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    assert q.nbytes <= allocated < q.nbytes + k.nbytes


@pytest.mark.parametrize("shares", [False, True])
def test_a_dense_mask_repeats_grouped_keys_where_sdpa_cannot_share_them(shares, monkeypatch):
    heads, real = [], torch.nn.functional.scaled_dot_product_attention

    def attend(q, k, v, **options):
        heads.append(k.shape[1])
        return real(q, k, v, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", attend)
    monkeypatch.setattr(sdpa, "_shares_keys", lambda *_: shares)
    check_backend("sdpa", *make_case(40, 8, kv_heads=2, method="dense"))
    assert heads == [2 if shares else 4]


def test_sdpa_gets_no_batch_that_is_too_large_for_a_gpu():
    layout = gzattn.build_mask(bytes(2**16 + 9), "local", 1, block_size=1, window=0).layout
    plan = sdpa._plan(layout, layout.length, torch.device("meta"))
    assert [len(units.batch) for units, _ in plan] == [2**16 - 1, 10]


def test_each_row_of_a_ragged_batch_equals_its_run_alone(backend):
    lengths = [400, 1, 128, 257, 0]
    texts = [prose(n, 700 * row) for row, n in enumerate(lengths)]
    options = {"method": "gzip", "heads": 4, "block_size": 32}
    tensors = [torch.randn(len(lengths), 4, 400, 24) for _ in range(4)]
    for x in tensors:
        for row, n in enumerate(lengths):
            x[row, :, n:] = torch.nan  # padding may hold anything
    results = run(tensors, gzattn.build_mask(texts, **options), backend=backend)
    for row, n in enumerate(lengths):
        assert all((x[row, :, n:] == 0).all() for x in results)
        if n == 0:
            continue
        alone = [x[row : row + 1, :, :n] for x in tensors]
        mask = gzattn.build_mask(texts[row], **options)
        ours = [x[row : row + 1, :, :n] for x in results]
        if backend == "native":
            assert_same_bits(ours, run(alone, mask))
        else:
            torch.testing.assert_close(ours, run(alone, mask, backend=backend))


@pytest.mark.parametrize(
    ("length", "queries"), [(128, 1), (129, 1), (130, 1), (135, 5), (130, 5), (700, 1), (700, 333)]
)
def test_fewer_queries_are_the_last_positions(length, queries, backend):
    tensors, mask = make_case(length, heads=8, kv_heads=4, queries=queries, method="gzip-causal")
    check_backend(backend, tensors, mask)


def test_decoding_reads_only_the_selected_blocks(backend):
    (q, k, v, _), mask = make_case(650, queries=1, method="gzip-topk", block_size=32, top_k=2)
    expected = gzattn.attention(q, k, v, mask, backend=backend)
    unselected = ~mask.to_blocks()[:, :, -1].repeat_interleave(32, 2)[:, :, :650]
    assert unselected.float().mean() > 0.7
    k[unselected], v[unselected] = torch.nan, torch.nan
    assert torch.equal(gzattn.attention(q, k, v, mask, backend=backend), expected)


def ragged():
    lengths = [70, 33, 0, 64, 1]
    mask = gzattn.build_mask([prose(n, 90 * n) for n in lengths], "lz", 2, block_size=16)
    ends = (torch.tensor(lengths) - 1).clamp(min=0)[:, None, None, None]
    return torch.randn(3, 5, 2, 70, 8), mask, ends


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
@pytest.mark.parametrize("summaries", [False, True])
def test_a_single_query_stands_at_the_end_of_its_own_row(summaries, backend):
    tensors, mask, ends = ragged()
    q, k, v = inputs = [x.requires_grad_() for x in tensors.unbind()]
    options = {"backend": backend, "summaries": summaries, "return_lse": True}
    with pytest.warns(gzattn.GzattnWarning, match=r"gzattn\.Cache"):
        single = gzattn.attention(q.take_along_dim(ends, 2), k, v, mask, **options)
    out, lse = gzattn.attention(q, k, v, mask, **options)
    whole = out.take_along_dim(ends, 2), lse.take_along_dim(ends[..., 0], 2)
    torch.testing.assert_close(single, whole)
    torch.testing.assert_close(*(torch.autograd.grad(x[0].sum(), inputs) for x in (single, whole)))


def test_several_queries_in_the_padding_give_zeros_and_a_warning():
    (q, k, v), mask, _ = ragged()
    with pytest.warns(gzattn.GzattnWarning, match=r"give zeros.*gzattn\.Cache"):
        out = gzattn.attention(q[:, :, -2:], k, v, mask)
    assert out[0].all() and not out[1:].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["trace", "make_fx", "fullgraph"])
def test_a_recorded_single_query_never_gives_zeros_for_a_shorter_row(name):
    (q, k, v), mask, _ = ragged()
    inputs = (q[:, :, -1:], k, v)
    with pytest.raises((gzattn.GzattnError, RuntimeError), match="takes no single query"):
        RECORDERS[name](bound(mask), inputs)(*inputs)
