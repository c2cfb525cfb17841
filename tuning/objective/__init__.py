"""What is minimised: losses, measures, and the space of values."""
