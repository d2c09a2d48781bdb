"""Reading text as people save it, and packing it into a corpus for training and scoring."""

import importlib
import pkgutil

from gzattn.lm.data import formats
from gzattn.lm.data.cache import open_corpus
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.single import read_text
from gzattn.lm.data.splits import Splits, open_splits

for _module in pkgutil.iter_modules(formats.__path__):  # in order of name, which is that of `sniff`
    importlib.import_module(f"{formats.__name__}.{_module.name}")

__all__ = ["Corpus", "ReadOptions", "Splits", "open_corpus", "open_splits", "read_text"]
