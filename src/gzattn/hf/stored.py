"""The settings of a switched model in its config, where `save_pretrained` finds them.

Without gzattn the entry is an unknown attribute, which transformers keeps and ignores.
"""

from typing import Any

import torch
from transformers import PreTrainedConfig

from gzattn.auto import dense_start_on
from gzattn.errors import GzattnError
from gzattn.masks import METHODS

KEY, VERSION = "gz_attention", 1


def write(config: PreTrainedConfig, keywords: dict[str, Any]) -> None:
    """`keywords` are those of `enable`. A function cannot be stored, and leaves None."""
    plain = {name: None if callable(value) else value for name, value in keywords.items()}
    setattr(config, KEY, {"version": VERSION, **plain})


def read(config: PreTrainedConfig) -> dict[str, Any]:
    """Keywords for `enable`, or none."""
    keywords = vars(config).get(KEY, {"version": VERSION})
    version = keywords.get("version") if isinstance(keywords, dict) else None
    if version != VERSION:
        raise GzattnError(
            f"the config's {KEY} has version {version!r}, and this gzattn reads {VERSION}: upgrade "
            "gzattn, or load the model with stock attention and call gzattn.hf.enable"
        )
    if keywords.get("scorer", "") is None:
        raise GzattnError(
            "the model was saved with a scorer function, which a config cannot hold: load it with "
            "stock attention, and pass that function to gzattn.hf.enable"
        )
    return {name: value for name, value in keywords.items() if name != "version"}


def stock_length(config: PreTrainedConfig | None, device: torch.device) -> int:
    """Calls that end within this many positions run the stock attention, and keep no state.

    The mask function must know that too, and it is given no more of the model than its config.
    """
    entry = getattr(config, KEY, None)
    if not entry or entry.get("cache_dtype") or getattr(config, "attn_logit_softcapping", None):
        return 0  # SDPA neither reads narrowed keys nor applies a cap
    method = METHODS[entry["method"]]
    start = dense_start_on(device, entry["dense_start"], entry["open_share"], entry["backend"])
    return 0 if method.linked or "scorer" in method.settings else start
