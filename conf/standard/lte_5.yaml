# @package _global_
# The sizes of LTE at 5 MHz: 25 resource blocks.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 512
  prefix: [40, 36, 36, 36, 36, 36, 36]
  spacing: 15000
frame:
  symbols: 14
  guards: [106, 105]
  empty_dc: true
