"""What the switch costs a model on a text, and what it saves, in transformers or in llama.cpp."""
