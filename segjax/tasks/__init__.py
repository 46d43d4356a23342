"""What every task does first: set the model's switches, and read the speech as it was trained."""
