"""The figures that the paper reports, from quoted.toml. Nothing here is measured by us."""

import tomllib
from pathlib import Path

_FILE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))

SEQ_LEN = 8192
# By context length and method: steps, and the validation score at each.
CURVES = {
    int(length): {method: (_FILE["steps"][length], scores) for method, scores in table.items()}
    for length, table in _FILE["scores"].items()
}
FINAL = {
    length: {method: scores[-1] for method, (_, scores) in curves.items()}
    for length, curves in CURVES.items()
}
SPEED_UP = {int(length): table for length, table in _FILE["speed_up"].items()}
STEPS_TO, SBM_PARAMETERS = _FILE["steps_to"], _FILE["sbm_parameters"]
BUDGETS, CONTEXT = _FILE["budgets"], _FILE["context"]
EDGES, LITERAL_SHARE = _FILE["edges"], _FILE["literal_share"]
