# @package _global_
# The sizes of 5G at 20 MHz: 51 resource blocks.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 1024
  prefix: [88, 72, 72, 72, 72, 72, 72, 72, 72, 72, 72, 72, 72, 72]
  spacing: 30000
frame:
  symbols: 14
  guards: [206, 206]
  empty_dc: false
