"""Forced alignment of transcripts as people write them, and how far to trust it."""
