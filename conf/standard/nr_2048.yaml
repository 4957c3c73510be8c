# @package _global_
# The sizes of 5G at 40 MHz: 106 resource blocks.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 2048
  prefix: [176, 144, 144, 144, 144, 144, 144, 144, 144, 144, 144, 144, 144, 144]
  spacing: 30000
frame:
  symbols: 14
  guards: [388, 388]
  empty_dc: false
