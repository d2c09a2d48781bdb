"""The figures that the paper reports, for display beside ours. Nothing here is measured by us."""

CITATION = (
    "Kundu, Ghosh, Honavar: Parameter-free Adaptive Sparse Attention via Compression-Based "
    "Content Selection"
)
SETUP = (
    "92M parameters, PG-19, 8,192 bytes of context, 20,000 steps of 16 to 20 sequences, one seed"
)
SEQ_LEN = 8192


def _numbers(text: str) -> list[float]:
    return [float(number) for number in text.split()]


_AT_8K = {
    "dense": "3.74 3.71 3.67 3.65 3.63 3.63 3.61 3.63 3.60 3.59 "
    "3.56 3.51 3.45 3.25 3.11 3.00 2.94 2.90 2.89 2.89",
    "bigbird": "3.70 3.70 3.66 3.64 3.62 3.60 3.48 3.12 2.92 2.80 "
    "2.70 2.61 2.54 2.49 2.43 2.39 2.37 2.35 2.35 2.34",
    "longformer": "3.70 3.69 3.66 3.64 3.63 3.62 3.60 3.60 3.60 3.58 "
    "3.58 3.55 3.52 3.49 3.43 3.32 3.26 3.22 3.21 3.21",
    "sbm": "3.71 3.70 3.66 3.67 3.65 3.63 3.62 3.62 3.62 3.59 "
    "3.58 3.56 3.54 3.52 3.47 3.43 3.40 3.39 3.38 3.38",
    "local": "3.71 3.72 3.65 3.62 3.61 3.60 3.55 3.32 2.99 2.81 "
    "2.67 2.55 2.46 2.39 2.34 2.30 2.28 2.26 2.26 2.26",
    "literal": "3.68 3.33 2.83 2.50 2.33 2.21 2.15 2.09 2.04 2.00 "
    "1.97 1.93 1.91 1.88 1.86 1.85 1.84 1.83 1.83 1.83",
    "gzip": "3.66 3.38 2.90 2.55 2.34 2.19 2.09 2.00 1.94 1.88 "
    "1.85 1.81 1.79 1.76 1.74 1.73 1.72 1.71 1.71 1.71",
}
_AT_4K = {
    "bigbird": "3.64 3.61 3.59 3.45 2.85 2.46 2.22 2.07 1.96 1.86 1.68 1.64",
    "gzip": "3.58 2.91 2.37 2.12 1.98 1.88 1.82 1.78 1.75 1.72 1.62 1.59",
}
_STEPS = {8192: [*range(1000, 20_001, 1000)], 4096: [*range(1000, 10_001, 1000), 15_000, 20_000]}

# By context length and method: steps, and the validation score at each.
CURVES = {
    length: {method: (_STEPS[length], _numbers(text)) for method, text in table.items()}
    for length, table in ((4096, _AT_4K), (8192, _AT_8K))
}
FINAL = {
    length: {method: scores[-1] for method, (_, scores) in curves.items()}
    for length, curves in CURVES.items()
}

# Its table of convergence leaves out local; None is "not reached".
STEPS_TO: dict[str, dict[float, int | None]] = {
    "gzip": {3.0: 2800, 2.5: 4200, 2.0: 8400},
    "literal": {3.0: 3500, 2.5: 5000, 2.0: 9500},
    "bigbird": {3.0: 9000, 2.5: 14_000, 2.0: None},
    "longformer": dict.fromkeys([3.0, 2.5, 2.0]),
    "dense": {3.0: 16_000, 2.5: None, 2.0: None},
    "sbm": dict.fromkeys([3.0, 2.5, 2.0]),
}
SPEED_UP = {4096: {"gzip": 1.8}, 8192: {"gzip": 3.3, "literal": 2.8, "bigbird": 1.0}}
SBM_PARAMETERS = "173,568 (its appendix); 247K (its tables)"

BUDGETS = [256, 512, 1024, 2048, 4096, 8192]
CONTEXT = {
    "dense": _numbers("4.14 4.53 4.41 4.25 4.02 2.96"),
    "longformer": _numbers("4.00 4.02 3.86 3.83 3.67 3.25"),
    "bigbird": _numbers("3.63 2.48 2.30 2.28 2.27 2.26"),
    "local": _numbers("3.27 2.27 2.17 2.15 2.14 2.14"),
    "gzip": _numbers("5.23 1.89 1.78 1.75 1.71 1.68"),
}

EDGES: dict[str, float] = {
    "minimum": 256,
    "maximum": 904,
    "mean": 593,
    "median": 621,
    "standard deviation": 135,
}
BIGBIRD_EDGES = 309
LITERAL_SHARE = {"minimum": 0.36, "maximum": 0.67}
