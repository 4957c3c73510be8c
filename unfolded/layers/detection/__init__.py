"""From a channel estimate to decisions: interference cancellation, joint detection and projection."""
