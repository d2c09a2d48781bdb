"""The figures that the paper reports, from quoted.toml. Nothing here is measured by us."""

import tomllib
from pathlib import Path

_FILE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))

SEQ_LEN = 8192
FINAL = {int(length): table for length, table in _FILE["final"].items()}
GAP = {n: final["bigbird"] - final["gzip"] for n, final in FINAL.items()}
SPEED_UP = {int(length): table for length, table in _FILE["speed_up"].items()}
STEPS_TO, SBM_PARAMETERS = _FILE["steps_to"], _FILE["sbm_parameters"]
BUDGETS, CONTEXT = _FILE["budgets"], _FILE["context"]
EDGES, LITERAL_SHARE = _FILE["edges"], _FILE["literal_share"]
