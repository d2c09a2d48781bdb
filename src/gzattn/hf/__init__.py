"""Run a causal language model from transformers with gzattn's attention."""

from gzattn.errors import import_extra

import_extra("transformers", "gzattn.hf")

from gzattn.hf import patches as patches  # noqa: E402
from gzattn.hf.checking import check  # noqa: E402
from gzattn.hf.files import load_cache, save_cache  # noqa: E402
from gzattn.hf.pruning import PruningCache  # noqa: E402
from gzattn.hf.switch import disable, enable  # noqa: E402

__all__ = ["PruningCache", "check", "disable", "enable", "load_cache", "save_cache"]
