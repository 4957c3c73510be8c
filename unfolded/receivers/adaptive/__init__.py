"""The policy around the network."""
