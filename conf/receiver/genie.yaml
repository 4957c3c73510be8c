# A genie-aided reference, not a bound: its NMSE can be worse than the network's.
name: genie
