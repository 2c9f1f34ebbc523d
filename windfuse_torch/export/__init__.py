"""The `learned` method in forms that run without PyTorch."""
