"""Training a ByteLM, keeping its run directory, and scoring it."""

from gzattn.training.checkpoint import load
from gzattn.training.evaluation import Evaluation, evaluate, score
from gzattn.training.loop import Observer, train
from gzattn.training.run import Metrics, read_metrics
from gzattn.training.settings import PRESETS, Settings
from gzattn.training.signals import Interrupted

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
