"""From a torch step to a graph to C; the C sources; compiling, caching and loading."""
