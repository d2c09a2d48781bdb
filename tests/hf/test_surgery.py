"""Models that others have changed, wrapped or compiled."""

import copy

import pytest
import torch
from transformers import CompileConfig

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
    if copied_while_enabled != added_while_enabled:
        with pytest.raises(GzattnError, match=r"call gzattn\.hf\.enable"):
            llama.logits(ids)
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
