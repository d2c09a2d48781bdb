"""Speed and memory against PyTorch's dense attention, measured side by side."""
