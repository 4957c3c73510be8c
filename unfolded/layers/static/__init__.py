"""The steps for a channel that is static over the frame: a prior on its taps, and their fit to the samples."""
