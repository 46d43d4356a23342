"""Corpora and file formats, in and out."""
