"""The `learned` method: a running signal model whose filter gains come from a small network."""
