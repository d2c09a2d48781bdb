"""The paper's experiments and their controls, which share their runs."""
