# @package _global_
# The sizes of 802.11a/g.
defaults:
  - override /waveform: ofdm

waveform:
  subcarriers: 64
  prefix: 16
  spacing: 312500
frame:
  guards: [6, 5]
  empty_dc: true
