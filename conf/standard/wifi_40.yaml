# @package _global_
# The sizes of 802.11n at 40 MHz.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 128
  prefix: 32
  spacing: 312500
frame:
  guards: [6, 5]
  empty_dc: true
