"""A back end is one file, and `auto` follows from what each says of itself."""

import re
import runpy
from pathlib import Path
from unittest import mock

import pytest
import torch
from accuracy import assert_same_bits, make_case, run

import gzattn
from gzattn import GzattnError, GzattnWarning, _native
from gzattn.attention import api, native


@pytest.fixture
def toy():
    with mock.patch.dict(api.BACKENDS):
        runpy.run_path(Path(__file__).with_name("toy_backend.py"))
        with mock.patch.object(api.BACKENDS["toy"], "attend", wraps=api.BACKENDS["toy"].attend):
            yield api.BACKENDS["toy"]


def case(dtype=torch.float32):
    return make_case(70, 8, dtype, kv_heads=2, method="lz", block_size=8, lengths=[70, 45])


@pytest.mark.parametrize("options", [{}, {"summaries": True, "open_blocks": 2}], ids=str)
def test_a_new_back_end_trains_with_padding_and_skipped_blocks(toy, options):
    tensors, mask = case()
    for x in tensors:
        x[1, :, 45:] = torch.nan
    results = [run(tensors, mask, backend=name, **options) for name in ("toy", "reference")]
    torch.testing.assert_close(*results)
    assert toy.attend.call_count == 2  # once for each pass


def test_it_runs_under_transforms(toy):
    (q, k, v, _), mask = case()

    def gradients(backend):
        def loss(q):
            return gzattn.attention(q, k, v, mask, backend=backend).square().sum()

        return torch.func.vmap(torch.func.grad(loss))(torch.stack([q, -q]))

    torch.testing.assert_close(gradients("toy"), gradients("reference"))


def test_it_serves_a_transformers_model(toy):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=384, n_embd=16, n_layer=1, n_head=2)
    model, ids = transformers.GPT2LMHeadModel(config).eval(), torch.randint(4, (1, 90))
    logits = []
    for name in ("toy", "reference"):
        gzattn.hf.enable(model, transformers.ByT5Tokenizer(), "lz", block_size=8, backend=name)
        logits.append(model(ids).logits)
        gzattn.hf.disable(model)
    torch.testing.assert_close(*logits)
    assert toy.attend.called


def test_auto_follows_priorities_and_obstacles(toy):
    run(*case())
    assert not toy.attend.called
    toy.priority = lambda call: 9
    assert_same_bits(run(*case()), run(*case(), backend="toy"))
    assert toy.attend.call_count == 4
    with pytest.warns(GzattnWarning, match="no float16.*from the toy back end, and uses native"):
        run(*case(torch.float16))
    with pytest.raises(GzattnError, match="no float16"):
        run(*case(torch.float16), backend="toy")


@pytest.mark.parametrize("summaries", [False, True])
def test_a_soft_cap(summaries):
    """Without a limit to speak of it changes nothing, and a tight one weighs all keys alike."""
    (q, k, v, _), mask = make_case(70, 8, method="local", block_size=8)
    clustering = api.clustering_of(summaries, 1)
    options = {"summaries": summaries, "open_blocks": 1}
    for cap, scale in ((1e4, None), (1e-7, 1e-9)):
        out, _ = api.run(q, k, v, mask, None, "native", False, clustering, cap)
        expected = gzattn.attention(q, k, v, mask, scale, "reference", **options)
        torch.testing.assert_close(out, expected)


def test_the_kernel_refuses_a_missing_or_unknown_argument():
    (q, k, v, out), mask = case()
    call = api.Call(q, k, v, mask.layout, 1.0)
    fields = {"out": out, "stats": q.new_empty(*q.shape[:3], 2)}
    with pytest.raises(TypeError, match="missing argument decodes"):
        native.launch(_native.kernel.attend, call, **fields)
    with pytest.raises(TypeError, match="unknown argument grad_query"):
        native.launch(_native.kernel.attend, call, **fields, decodes=False, grad_query=q)


def test_only_one_file_here_uses_pytorchs_private_names():
    files = Path(api.__file__).parent.rglob("*.py")
    private = re.compile(r"\b(torch|forward_ad)[\w.]*(\.| import )_[A-Za-z]")
    assert [file.name for file in files if private.search(file.read_text())] == []
