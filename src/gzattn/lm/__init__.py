"""The byte-level language model that is built on the library: its data, model and training."""
