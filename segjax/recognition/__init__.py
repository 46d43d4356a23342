"""From speech to words, and from a lattice to better words."""
