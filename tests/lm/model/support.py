import torch

from gzattn.lm.model.generation import Decoder


def decode(model, text, prompt_length):
    """The logits after each byte from the prompt's last on."""
    decoder = Decoder(model, text[:prompt_length])
    rows = [decoder.logits]
    for byte in text[prompt_length:]:
        decoder.append(byte)
        rows.append(decoder.logits)
    return torch.stack(rows)
