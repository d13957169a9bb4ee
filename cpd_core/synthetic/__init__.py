"""Synthetic classes, series and granules, for the demo, the benchmarks and the tests."""
