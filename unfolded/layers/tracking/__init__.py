"""Steps that follow the radio through a frame: the carrier's phase and the I/Q imbalance."""
