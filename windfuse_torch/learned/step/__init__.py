"""One step of the network as a graph, which live streams run and `export` writes out."""
