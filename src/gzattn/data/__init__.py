"""Reading text as people save it, and packing it into a corpus for training and scoring."""

from gzattn.data.cache import open_corpus
from gzattn.data.corpus import Corpus
from gzattn.data.options import ReadOptions
from gzattn.data.readers import read_text
from gzattn.data.splits import Splits, open_splits

__all__ = ["Corpus", "ReadOptions", "Splits", "open_corpus", "open_splits", "read_text"]
