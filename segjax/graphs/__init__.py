"""Host code that turns topologies, transcripts and n-grams into padded arrays."""
