# @package _global_
# Two unsynchronised users with half the band each. The adjacent-band user arrives 10 dB stronger.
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
