"""Synchronisation: finding frames in a recording, and their offset, clock error and phase."""
