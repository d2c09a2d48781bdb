"""The seconds of a whole LoRA step in fp32, under `auto` and under stock attention.

python benchmarks/lora_step.py MODEL BOOK TOKENS
"""

import json
from pathlib import Path

import cyclopts
import peft
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf
from gzattn.lab.bench.timing import race


def stepper(name, ids, switched):
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    if switched:
        gzattn.hf.enable(model)
    model = peft.get_peft_model(model, peft.LoraConfig(target_modules=["q_proj", "v_proj"])).train()
    optimizer = torch.optim.AdamW(x for x in model.parameters() if x.requires_grad)

    def step():
        model(ids, labels=ids, use_cache=False).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def main(model: str, book: Path, tokens: int, rounds: int = 1):
    ids = AutoTokenizer.from_pretrained(model)(book.read_text("utf-8"), verbose=False).input_ids
    ids = torch.tensor([ids[:tokens]])
    calls = {name: stepper(model, ids, name == "auto") for name in ("auto", "stock")}
    print(json.dumps(race(calls, rounds, torch.device("cpu"))))


if __name__ == "__main__":
    cyclopts.run(main)
