# @package _global_
# BLER at rate 1/2 on VehB, static and at 120 km/h, with and without turbo iterations.
defaults:
  - override /channel: vehb
  - override /code: ldpc

waveforms: [fbmc, ofdm]
frame:
  pilots: scattered  # with only a preamble, lmmse loses every block at 120 km/h
speeds_kmh: [0, 120]
receivers: [lmmse, informed, unfolded_adaptive, unfolded_turbo, genie]
ebno_db: [-2, 0, 2, 4, 6, 8]
frames: 128
