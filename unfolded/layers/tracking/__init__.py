"""Decision-directed tracking of the radio: the CFO and phase noise in `phase`, the I/Q imbalance in `imbalance`."""
