"""One short driver per study."""
