"""Timings, which pytest never runs. docs/speed.md has their commands."""
