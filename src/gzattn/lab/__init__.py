"""Measuring and showing: studies, benchmarks and pictures of masks."""
