"""What a word lattice says: its best sentences, its posteriors, and the weights that suit it."""
