"""Training of the network, and its adaptation to one device."""
