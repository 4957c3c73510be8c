# @package _global_
# The sizes of 802.11ac at 80 MHz.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 256
  prefix: 64
  spacing: 312500
frame:
  guards: [6, 5]
  empty_dc: true
