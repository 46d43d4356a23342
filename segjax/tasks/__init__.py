"""What a trained model is for, and how well it does it."""
