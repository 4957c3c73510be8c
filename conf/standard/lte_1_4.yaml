# @package _global_
# The sizes of LTE at 1.4 MHz: 6 resource blocks.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 128
  prefix: [10, 9, 9, 9, 9, 9, 9]
  spacing: 15000
frame:
  symbols: 14
  guards: [28, 27]
  empty_dc: true
