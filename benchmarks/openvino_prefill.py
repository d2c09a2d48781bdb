"""The prefill of OpenVINO GenAI, dense and sparse, beside both of our adapters.

    python benchmarks/openvino_prefill.py MODEL MODEL.gguf BOOK

It needs the package openvino-genai, which reads the GGUF file and chooses its own precision. The
contenders take turns. The prompt ends with a copy of a stretch from its middle. The losses, in nats
for each token, are those on the text before that copy and on the copy, which needs distant keys.
"""

import json
import statistics
import time
from pathlib import Path

import cyclopts
import openvino
import openvino_genai as genai
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf
from gzattn.llama.checking import Subject
from gzattn.llama.models import Model

STRETCH = 256
MODES = genai.SparseAttentionMode


def picked(logits, ids):
    return logits.float().log_softmax(1).gather(1, torch.tensor(ids[-len(logits) :])[:, None])[:, 0]


def in_transformers(name, dtype, switched):
    """Each contender gives the log-probabilities of the last `scored` tokens."""
    model = AutoModelForCausalLM.from_pretrained(name, dtype=dtype)
    if switched:
        gzattn.hf.enable(model)
    return lambda ids, scored: picked(
        model(torch.tensor([ids[:-1]]), logits_to_keep=scored).logits[0], ids
    )


def in_llama(path, settings, tokens):
    side = Subject(Model(path), None).side(settings, tokens)
    return lambda ids, scored: picked(
        side.feed(ids[:-1], None, range(len(ids) - 1)[-scored:]).states, ids
    )


def in_openvino(path, mode):
    scheduler = genai.SchedulerConfig()
    scheduler.enable_prefix_caching = False  # or a later round would reuse the first
    if mode is not None:
        scheduler.use_sparse_attention = True
        scheduler.sparse_attention_config = genai.SparseAttentionConfig(mode)
    pipeline = genai.ContinuousBatchingPipeline(path, scheduler, "CPU")

    def run(ids, scored):
        config = genai.GenerationConfig(max_new_tokens=int(scored == 1), echo=scored > 1)
        request = pipeline.add_request(0, openvino.Tensor(torch.tensor([ids]).numpy()), config)
        while pipeline.has_non_finished_requests():
            pipeline.step()
        return torch.tensor(request.read_all()[0].generated_log_probs[-scored:])

    return run


@torch.no_grad()
def main(model: str, gguf: str, book: Path, tokens: int = 8000, rounds: int = 1):
    ids = AutoTokenizer.from_pretrained(model)(book.read_text("utf-8"), verbose=False).input_ids
    ids = ids[: tokens - STRETCH] + ids[tokens // 2 :][:STRETCH]
    contenders = {
        "transformers, fp32, stock": in_transformers(model, "float32", False),
        "transformers, fp32, auto": in_transformers(model, "float32", True),
        "transformers, bf16, auto": in_transformers(model, "bfloat16", True),
        "llama.cpp, auto": in_llama(gguf, {}, tokens),
        "OpenVINO, dense": in_openvino(gguf, None),
        "OpenVINO, tri-shape": in_openvino(gguf, MODES.TRISHAPE),
        "OpenVINO, XAttention": in_openvino(gguf, MODES.XATTENTION),
    }
    seconds = {name: [] for name in contenders}
    for run in contenders.values():
        run(ids[:STRETCH], 1)  # to warm up
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            run(ids, 1)
            seconds[name].append(time.perf_counter() - start)
    for name, run in contenders.items():
        text, copy = (-x.mean().item() for x in run(ids, 2 * STRETCH).chunk(2))
        figures = {"seconds": statistics.median(seconds[name]), "text": text, "copy": copy}
        print(json.dumps({"contender": name, **figures}), flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
