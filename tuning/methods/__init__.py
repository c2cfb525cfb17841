"""The ways to minimise: gradient descent and Optuna."""
