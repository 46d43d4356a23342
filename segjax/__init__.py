"""Hidden Markov acoustic models that go beyond the frame."""
