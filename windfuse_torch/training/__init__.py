"""Training of the dictionaries, the network, the combiner and the roles, and adaptation."""
