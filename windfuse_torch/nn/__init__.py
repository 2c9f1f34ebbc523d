"""The paper's method as torch layers, on complex spectrograms. See docs/layers.md."""
