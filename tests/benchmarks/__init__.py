"""Timings. They are run by hand, never by pytest: python -m tests.benchmarks DATA_DIR."""
