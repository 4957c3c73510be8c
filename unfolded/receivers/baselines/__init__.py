"""What a receiver is compared with: `lmmse`, and the receivers that are told the truth."""
