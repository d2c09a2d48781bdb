"""The paper's experiments and their controls. The interface is `gzattn study` and its files."""
