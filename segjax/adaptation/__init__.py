"""Adapting to each speaker: fMLLR of the features, and MLLR of the means."""
