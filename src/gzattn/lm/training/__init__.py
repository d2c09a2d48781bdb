"""Training a ByteLM, keeping its run directory, and scoring it."""

from gzattn.lm.training.evaluation import Evaluation, evaluate, score
from gzattn.lm.training.loading import load
from gzattn.lm.training.loop import Observer, train
from gzattn.lm.training.run import Metrics, read_metrics
from gzattn.lm.training.settings import PRESETS, Settings
from gzattn.lm.training.signals import Interrupted

__all__ = [
    "PRESETS",
    "Evaluation",
    "Interrupted",
    "Metrics",
    "Observer",
    "Settings",
    "evaluate",
    "load",
    "read_metrics",
    "score",
    "train",
]
