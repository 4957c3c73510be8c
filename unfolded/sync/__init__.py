"""Synchronisation: frame detection and timing, carrier frequency offset (CFO), sample clock offset and phase."""
