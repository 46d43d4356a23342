"""The best paths through speech: exactly, in a band, or with a beam."""
