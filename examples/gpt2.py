"""GPT-2 with sparse attention, and no retraining. Needs the `hf` extra."""

from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf

name = "openai-community/gpt2"
tokenizer = AutoTokenizer.from_pretrained(name)
model = AutoModelForCausalLM.from_pretrained(name)

text = " ".join(topics["execmodel"].split())  # a page of Python's manual
inputs = tokenizer(text, truncation=True, max_length=1000, return_tensors="pt")


@torch.no_grad()
def perplexity():
    return model(**inputs, labels=inputs.input_ids).loss.exp().item()


print(f"dense perplexity: {perplexity():.4f}")

# The first 2,048 positions stay dense by default, and GPT-2 has only 1,024.
gzattn.hf.enable(model, method="auto", dense_start=0)
print(f"sparse perplexity: {perplexity():.4f}")

output = model.generate(**inputs, max_new_tokens=12, pad_token_id=tokenizer.eos_token_id)
print(f"continuation: {tokenizer.decode(output[0, -12:])!r}")

gzattn.hf.disable(model)
