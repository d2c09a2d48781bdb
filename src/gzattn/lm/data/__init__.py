"""Reading text as people save it, and packing it into a corpus for training and scoring."""

from gzattn.lm.data.cache import open_corpus
from gzattn.lm.data.corpus import Corpus
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.single import read_text
from gzattn.lm.data.splits import Splits, open_splits

__all__ = ["Corpus", "ReadOptions", "Splits", "open_corpus", "open_splits", "read_text"]
