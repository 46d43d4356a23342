"""Recursions over time."""
