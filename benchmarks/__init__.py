"""Benchmarks. Every figure is a ratio of medians within one run; see docs/figures.md."""
