"""The commands. The only place that defines or reads a flag."""
