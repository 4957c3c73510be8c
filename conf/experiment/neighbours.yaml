# @package _global_
# Two users share the band, half each, and are not synchronised. The other arrives 10 dB stronger.
defaults:
  - override /channel: rayleigh

waveforms: [ofdm, fbmc]
frame:
  guards: [8, 8]
neighbour:
  power_db: 10
  cfo: [-0.5, 0.5]
  delay: [0, 39]  # up to one OFDM symbol
  gap: 1
receivers: [informed, perfect]
frames: 2000
