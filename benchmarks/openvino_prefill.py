"""The time to the first token under OpenVINO GenAI's sparse prefill, beside ours.

    optimum-cli export openvino --model MODEL --weight-format fp32 EXPORTED
    python benchmarks/openvino_prefill.py MODEL EXPORTED book.txt

It needs the packages openvino-genai and, for the export, optimum-intel. All contenders compute in
fp32 with their default settings, and take turns. Quality is not compared.
"""

import copy
import statistics
import time
from pathlib import Path

import cyclopts
import openvino
import openvino_genai as genai
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf


def in_pytorch(model):
    return torch.no_grad()(lambda ids: model(ids, logits_to_keep=1))


def in_openvino(folder, mode):
    scheduler = genai.SchedulerConfig()
    scheduler.enable_prefix_caching = False  # or a later round would reuse the first
    if mode is not None:
        scheduler.use_sparse_attention = True
        scheduler.sparse_attention_config = genai.SparseAttentionConfig(mode)
    precision = {"INFERENCE_PRECISION_HINT": "f32", "KV_CACHE_PRECISION": "f32"}
    pipeline = genai.ContinuousBatchingPipeline(str(folder), scheduler, "CPU", precision)
    one_token = genai.GenerationConfig(max_new_tokens=1)
    return lambda ids: pipeline.generate([openvino.Tensor(ids.numpy())], [one_token])


def main(model: str, exported: Path, text: Path, tokens: int = 8000, rounds: int = 2):
    ids = AutoTokenizer.from_pretrained(model)(text.read_text("utf-8"), verbose=False).input_ids
    if len(ids) < tokens:
        raise SystemExit(f"{text} has only {len(ids):,} tokens")
    ids = torch.tensor([ids[(len(ids) - tokens) // 2 :][:tokens]])
    stock = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    gzattn.hf.enable(switched := copy.deepcopy(stock), method="auto")
    contenders = {
        "transformers, SDPA": in_pytorch(stock),
        "transformers, auto": in_pytorch(switched),
        "OpenVINO, dense": in_openvino(exported, None),
        "OpenVINO, tri-shape": in_openvino(exported, genai.SparseAttentionMode.TRISHAPE),
        "OpenVINO, XAttention": in_openvino(exported, genai.SparseAttentionMode.XATTENTION),
    }
    seconds = {name: [] for name in contenders}
    for prefill in contenders.values():
        prefill(ids[:, :256])  # to warm up
    for _ in range(rounds):
        for name, prefill in contenders.items():
            start = time.perf_counter()
            prefill(ids)
            seconds[name].append(time.perf_counter() - start)
    for name, own in seconds.items():
        print(f"{name}: {statistics.median(own):.1f} s")


if __name__ == "__main__":
    cyclopts.run(main)
