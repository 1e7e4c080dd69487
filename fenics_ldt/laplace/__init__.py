"""What the methods share: the event, its minima, and the formulas that turn them into probabilities."""
