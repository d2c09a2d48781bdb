"""Loading a transformers model that the user names, with one line for whatever goes wrong."""

import os
import sys
from typing import Any

import torch

from gzattn import hub
from gzattn.errors import GzattnError

_LONG_NAMES = {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}
DTYPES = ("auto", *_LONG_NAMES, *_LONG_NAMES.values())


class Pretrained:
    """A hub name or a folder. Its config is read at once, and so a mistake costs no download."""

    def __init__(self, name: str, trust_remote_code: bool) -> None:
        import transformers

        self._name, self._trust = os.path.expanduser(name), trust_remote_code
        if os.path.exists(self._name) and not os.path.isfile(f"{self._name}/config.json"):
            raise GzattnError(
                f"{name} is not a folder with a config.json: name a transformers model first, and "
                "then the data"
            )
        if not os.path.exists(self._name) and name.startswith((".", "/", "~")):
            raise GzattnError(f"{name} does not exist: check the name")
        if not sys.stderr.isatty():
            transformers.logging.disable_progress_bar()
        self.config = self._load(transformers.AutoConfig, "config")
        kind = type(self.config)
        masked = kind in transformers.MODEL_FOR_MASKED_LM_MAPPING
        causal = kind in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and not masked
        own_code = "AutoModelForCausalLM" in getattr(self.config, "auto_map", ())
        if self.config.is_encoder_decoder or not (
            causal or own_code or getattr(self.config, "is_decoder", False)
        ):
            raise GzattnError(
                f"{name} is an encoder or another model that does not predict the next token "
                f"({self.config.model_type}): name a decoder-only language model"
            )

    def tokenizer(self) -> Any:
        from transformers import AutoTokenizer

        tokenizer = self._load(AutoTokenizer, "tokenizer")
        # Without its files, transformers makes one that knows nothing but special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
            raise GzattnError(f"{self._name} has no tokenizer: save the model's own beside it")
        return tokenizer

    def model(self, dtype: str, device: torch.device) -> Any:
        from transformers import AutoModelForCausalLM

        name = "fp32" if dtype == "auto" and device.type == "cpu" else dtype
        model = self._load(AutoModelForCausalLM, "weights", dtype=_LONG_NAMES.get(name, name))
        return model.to(device)

    def _load(self, kind: Any, part: str, **options: Any) -> Any:
        try:
            return kind.from_pretrained(self._name, trust_remote_code=self._trust, **options)
        except MemoryError:
            raise
        except Exception as error:  # the hub, safetensors and tokenizers each have their own kinds
            if "trust_remote_code" in str(error) and not self._trust:
                raise GzattnError(
                    f"{self._name} needs code of its own: pass --trust-remote-code if you trust it"
                ) from error
            raise GzattnError(hub.explain(self._name, part, error)) from error
