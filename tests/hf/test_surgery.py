"""Models that others have changed, wrapped or compiled."""

import copy

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, CompileConfig, StaticCache
from transformers.cache_utils import MtpCache
from transformers.modeling_layers import MtpModel

import gzattn.hf
from gzattn import GzattnError


def append(model, layer):
    layer.self_attn.layer_idx = 2
    model.model.layers.append(layer)
    model.config.num_hidden_layers = 3


@pytest.mark.parametrize("stock", ["eager", "sdpa"])
@pytest.mark.parametrize("copied_while_enabled", [False, True])
@pytest.mark.parametrize("added_while_enabled", [False, True])
def test_a_copied_layer(llama, same, stock, copied_while_enabled, added_while_enabled):
    model, ids = llama.model, llama.ids(30)
    model.set_attn_implementation(stock)
    twin = copy.deepcopy(model)
    append(twin, copy.deepcopy(twin.model.layers[1]))
    wanted = twin(ids).logits

    def switch(on):
        llama.enable("dense") if on else gzattn.hf.disable(model)

    switch(copied_while_enabled)
    layer = copy.deepcopy(model.model.layers[1])
    switch(added_while_enabled)
    append(model, layer)
    if added_while_enabled and not copied_while_enabled:
        with pytest.raises(GzattnError, match=r"call gzattn\.hf\.enable"):
            llama.logits(ids)
    else:
        same(llama.logits(ids), wanted)
    for on in (added_while_enabled, not added_while_enabled):
        switch(on)
        same(llama.logits(ids), wanted)


class Wrapper(torch.nn.Module):
    def __init__(self, layer, dropped=""):
        super().__init__()
        self.layer, self.dropped = layer, dropped

    def forward(self, *args, **kwargs):
        kwargs.pop(self.dropped, None)
        return self.layer(*args, **kwargs)


def test_a_wrapped_layer_works_if_it_passes_its_arguments_on(llama):
    llama.enable("lz")
    ids, layers = llama.ids(40), llama.model.model.layers
    wanted = llama.logits(ids)
    layers[1] = Wrapper(layers[1])
    assert torch.equal(llama.logits(ids), wanted)
    for layers[1].dropped in ("gzattn_pass", "attention_mask"):
        with pytest.raises(GzattnError, match="wrapper"):
            llama.logits(ids)


class RowByRow(Wrapper):
    def forward(self, states, attention_mask, position_embeddings, **kwargs):
        kwargs["position_embeddings"] = [x[:1] for x in position_embeddings]
        rows = zip(states.split(1), attention_mask.split(1), strict=True)
        return torch.cat([self.layer(row, attention_mask=mask, **kwargs) for row, mask in rows])


def test_a_wrapper_that_splits_the_batch_cannot_give_one_row_the_padding_of_another(llama):
    llama.enable("local")
    llama.model.model.layers = torch.nn.ModuleList(map(RowByRow, llama.model.model.layers))
    ids = llama.ids(30).repeat(2, 1)
    real = torch.arange(30) >= torch.tensor([[0], [7]])
    with pytest.raises(GzattnError, match="different attention masks"):
        llama.logits(ids, attention_mask=real, use_cache=False)


@pytest.mark.parametrize("copied", [False, True])
def test_a_mask_that_changes_between_layers_is_not_ignored(llama, copied):
    def hide(layer, args, kwargs):
        mask = kwargs["attention_mask"].clone() if copied else kwargs["attention_mask"]
        mask[..., 5] = False
        return args, kwargs | {"attention_mask": mask}

    llama.enable("lz")
    llama.model.model.layers[1].register_forward_pre_hook(hide, with_kwargs=True)
    with pytest.raises(GzattnError, match="different attention masks"):
        llama.logits(llama.ids(30))


@pytest.mark.parametrize(
    "apply",
    [
        lambda scores, mask: scores + mask,
        lambda scores, mask: scores.masked_fill_(mask == 0, -1e9),
        lambda scores, mask: scores - 1e9 * (1 - mask.float()),
        lambda scores, mask: torch.where(mask.bool(), input=scores, other=-1e9),
    ],
    ids=["add", "fill", "subtract", "where"],
)
def test_attention_that_was_patched_cannot_read_the_future(llama, apply):
    def patched(hidden_states, attention_mask, **_):
        scores = apply(hidden_states @ hidden_states.mT, attention_mask[:, 0, :, :9])
        return scores.softmax(2) @ hidden_states, None

    llama.model.model.layers[0].self_attn.forward = patched
    llama.enable()
    with pytest.raises(GzattnError, match="computes attention without gzattn"):
        llama.logits(llama.ids(9))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("record", "name"),
    [
        (torch.export.export, "torch.export"),
        (lambda model, inputs: torch.jit.trace(model, inputs, strict=False), "torch.jit.trace"),
        (lambda model, inputs: torch.compile(model, fullgraph=True)(*inputs), "fullgraph"),
    ],
    ids=["export", "trace", "fullgraph"],
)
def test_recording_the_model_is_refused_by_name(llama, record, name):
    llama.enable("lz")
    with pytest.raises(GzattnError, match=f"{name}.* cannot record a model under"):
        record(llama.model, (llama.ids(9),))


@pytest.mark.slow
def test_compiled_generation_takes_all_layers_in_one_graph(llama, same):
    """So the number of graphs does not grow with the depth, nor with the number of tokens."""
    llama.enable("lz", open_blocks=1)
    ids, layers = llama.ids(30), []

    def backend(graph, inputs):
        layers.append(sum("hf_layer" in str(node.target) for node in graph.graph.nodes))
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    config = CompileConfig(backend=backend, mode=None)
    config._compile_all_devices = True
    torch.compiler.reset()
    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True):
        output = llama.generate(ids, 14, cache_implementation="static", compile_config=config)
    same(torch.stack(output.logits, 1), llama.logits(output.sequences[:, :-1])[:, 29:])
    assert [count for count in layers if count] in ([2], [2, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
@pytest.mark.parametrize("cache_dtype", [None, "int8"])
@torch.no_grad()
def test_one_whole_graph_serves_every_step_and_cache(llama, same, spans_made, cache_dtype):
    llama.auto(cache_dtype=cache_dtype)
    graphs, ids = [], torch.cat([llama.ids(60), llama.ids(60, 900)])
    real = torch.arange(64) >= torch.tensor([[0], [5]])

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    def step(token, cache):
        return llama.model(token, attention_mask=real, cache=cache).logits

    torch.compiler.reset()
    compiled = torch.compile(step, fullgraph=True, backend=backend)
    for prompt in (10, 40):
        cache, found = StaticCache(llama.model.config, max_cache_len=64), []
        spans_made.clear()
        step(ids[:, :prompt], cache)
        for token in ids[:, prompt:].split(1, 1):
            found.append(compiled(token.clone(), cache))
        assert sum(spans_made) == 2 * 2 * 3  # layers, rows and spans
        same(torch.cat(found, 1), llama.logits(ids, attention_mask=real[:, :60])[:, prompt:])
    assert len(graphs) == 1
    with pytest.raises(GzattnError, match="an uncompiled call began"):
        compiled(ids[:, :1], StaticCache(llama.model.config, max_cache_len=64))


def test_multi_token_layers_draft_with_stock_attention(tiny, same):
    experts = {"n_routed_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 16}
    subject = tiny("glm4_moe", num_mtp_layers=1, **experts)
    ids, states = subject.ids(40), torch.randn(1, 40, 32)

    def drafts():
        torch.manual_seed(0)
        layers = MtpModel(subject.model, 1).eval()
        for weight in layers.layers.parameters():
            torch.nn.init.normal_(weight)
        return layers(ids, states, None, torch.arange(1, 41)[None], MtpCache())[1]

    stock = drafts()
    subject.auto()
    same(drafts(), stock)


@pytest.mark.slow
def test_a_lora_adapter_comes_back_with_the_settings_that_it_was_trained_under(llama, tmp_path):
    peft = pytest.importorskip("peft")
    llama.model.save_pretrained(tmp_path / "base")
    llama.model = AutoModelForCausalLM.from_pretrained(tmp_path / "base")
    llama.auto()
    model = peft.get_peft_model(llama.model, peft.LoraConfig(target_modules=["k_proj"]))
    ids = llama.ids(60)
    model(ids, labels=ids).loss.backward()
    torch.optim.SGD(model.parameters(), lr=1).step()
    model.save_pretrained(adapter := tmp_path / "adapter")
    model.config.save_pretrained(adapter / "base")
    config = AutoConfig.from_pretrained(adapter / "base")
    loaded = AutoModelForCausalLM.from_pretrained(
        adapter, config=config, attn_implementation="gzattn"
    )
    with torch.no_grad():
        assert torch.equal(loaded(ids).logits, model(ids).logits)
        with model.disable_adapter():
            assert not torch.equal(loaded(ids).logits, model(ids).logits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:only layers")
@torch.no_grad()
def test_a_compiled_step_beside_windows_sees_a_write_in_its_own_graph(tiny, same):
    kinds = ["sliding_attention", "full_attention"]
    subject = tiny("ministral", layer_types=kinds, sliding_window=9, head_dim=8)
    subject.auto()
    ids, found = subject.ids(51), []

    def step(cache):
        cache.layers[1].values[:, :, 5:40] = 0
        return subject.model(ids[:, 50:], cache=cache).logits

    torch.compiler.reset()
    for run in (step, torch.compile(step, fullgraph=True, backend="eager")):
        subject.logits(ids[:, :50], cache=(cache := StaticCache(subject.model.config, 64)))
        found.append(run(cache))
    same(*found)
