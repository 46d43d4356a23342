"""One module per family."""
