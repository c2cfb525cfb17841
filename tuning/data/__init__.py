"""Where runs come from, how they are divided, and loading a user's model."""
