"""What a receiver returns, and the measures that judge it with no knowledge of what was sent."""
