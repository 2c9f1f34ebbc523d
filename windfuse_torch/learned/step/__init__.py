"""One step of the network as a graph, which onnxruntime runs and `export` writes out."""
