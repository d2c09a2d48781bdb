"""The names inside a run folder. Training writes them, and the reading of data passes them over."""

CHECKPOINT = "checkpoint.safetensors"
SETTINGS = "settings.toml"
METRICS = "metrics.jsonl"
TENSORBOARD = "tensorboard"
RUN_FILES = (CHECKPOINT, SETTINGS, METRICS, TENSORBOARD)
