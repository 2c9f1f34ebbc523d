"""The one input and output layer that `enhance`, `train` and `sweep` share."""
