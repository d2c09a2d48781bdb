import copy

import pytest
import torch
import torch.nn.functional as F
from transformers import DynamicCache, StaticCache

import gzattn.hf

CACHES = ["dynamic", "static"]


def check_against_one_pass(subject, output, same):
    steps = torch.stack(output.logits, 1)
    same(steps, subject.logits(output.sequences[:, :-1])[:, -steps.shape[1] :])


@pytest.mark.parametrize("cache", CACHES)
def test_cached_logits_equal_a_full_pass(subject, same, cache):
    subject.enable()
    output = subject.generate(subject.ids(30), cache_implementation=cache)
    check_against_one_pass(subject, output, same)


@pytest.mark.parametrize("method", ["gzip-topk", "gzip-causal", "bigbird", "dense"])
@pytest.mark.parametrize("cache", CACHES)
def test_generated_blocks_are_selected_too(llama, same, method, cache):
    llama.enable(method, split_heads=True)
    output = llama.generate(llama.ids(1), 45, cache_implementation=cache, do_sample=True)
    check_against_one_pass(llama, output, same)


@pytest.mark.parametrize("cache", CACHES)
def test_beams_keep_their_own_blocks(llama, same, cache):
    llama.enable(block_size=2)
    options = {"num_beams": 3, "num_return_sequences": 3, "output_scores": True}
    cached = llama.generate(llama.ids(5), 30, cache_implementation=cache, **options)
    uncached = llama.generate(llama.ids(5), 30, use_cache=False, **options)
    assert torch.equal(cached.sequences, uncached.sequences)
    same(torch.stack(cached.logits), torch.stack(uncached.logits))


@pytest.mark.parametrize("cache", CACHES)
def test_beams_of_gpt2_have_the_scores_of_a_full_pass(gpt2, cache):
    gpt2.enable(block_size=2, top_k=1)
    output = gpt2.generate(
        gpt2.ids(10), 8, num_beams=2, output_scores=True, cache_implementation=cache
    )
    ids = output.sequences
    loss = F.cross_entropy(gpt2.logits(ids)[0, 9:-1], ids[0, 10:])
    assert output.sequences_scores.item() == pytest.approx(-loss.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "cache"), [("llama", "dynamic"), ("llama", "static"), ("gpt2", "dynamic")]
)
def test_left_padded_prompts_of_5_and_300_tokens(request, same, name, cache):
    subject = request.getfixturevalue(name)
    gzattn.hf.enable(subject.model, subject.tokenizer, "gzip-topk")
    prompts = [subject.ids(5), subject.ids(300, 900)]
    ids = torch.cat([F.pad(prompt, (300 - prompt.shape[1], 0), value=-1) for prompt in prompts])
    batch = subject.generate(
        ids.relu(), 3, attention_mask=(ids >= 0).long(), cache_implementation=cache
    )
    for row, prompt in enumerate(prompts):
        same(torch.stack(batch.logits)[:, row], torch.cat(subject.generate(prompt, 3).logits))


def test_a_padded_row_is_sparse_from_its_own_first_token(llama, same):
    llama.enable()
    ids = torch.cat([F.pad(llama.ids(30), (7, 0), value=-1), llama.ids(37, 900)])
    batch = llama.generate(ids.relu(), 12, attention_mask=(ids >= 0).long())
    same(torch.stack(batch.logits)[:, 0], torch.cat(llama.generate(llama.ids(30), 12).logits))


@pytest.mark.parametrize(
    "options", [{"prompt_lookup_num_tokens": 3}, {"prefill_chunk_size": 7}], ids=str
)
def test_speculation_and_chunked_prefill_change_nothing(llama, same, options):
    llama.enable()
    ids = llama.ids(20).repeat(1, 2)
    same(*(torch.cat(llama.generate(ids, 20, **extra).logits) for extra in (options, {})))


def test_a_cache_can_be_copied_cropped_and_continued(llama, same):
    llama.enable()
    prefix, cache = llama.ids(50), DynamicCache()
    llama.logits(prefix, cache=cache)
    for dropped in (1, 23):
        branch, rest = copy.deepcopy(cache), llama.ids(30, 900)
        branch.crop(-dropped)
        whole = llama.logits(torch.cat([prefix[:, :-dropped], rest], 1))
        same(llama.logits(rest, cache=branch), whole[:, -30:])


def test_a_static_cache_can_be_reset_and_reused(llama, same):
    llama.enable()
    cache = StaticCache(llama.model.config, max_cache_len=80)
    for ids in (llama.ids(60), llama.ids(6, 500), llama.ids(60, 900)):
        cache.reset()
        check_against_one_pass(llama, llama.generate(ids, cache=cache), same)


def test_each_block_is_scored_once(llama):
    scored = []
    llama.enable(scorer=lambda block: scored.append(block) or len(set(block)))
    output = llama.generate(llama.ids(18), 23, do_sample=True)
    blocks = output.sequences[0, :40].split(4)
    assert [text.decode(errors="replace") for text in scored] == [
        llama.tokenizer.decode(block) for block in blocks
    ]
