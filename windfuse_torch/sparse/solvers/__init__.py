"""The solvers of sparse coding, their rounds, when they stop, and their gradients."""
