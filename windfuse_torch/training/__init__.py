"""Training of the dictionaries and the network, and adaptation to one device."""
