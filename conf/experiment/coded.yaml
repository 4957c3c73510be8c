# @package _global_
# Lost blocks at rate 1/2 on a long channel, at rest and at 120 km/h, with and without the decoder in the loop.
defaults:
  - override /channel: vehb
  - override /code: ldpc

waveforms: [fbmc, ofdm]
frame:
  pilots: scattered  # with only a preamble, lmmse loses every block at speed
speeds_kmh: [0, 120]
receivers: [lmmse, informed, unfolded_adaptive, unfolded_turbo, genie]
ebno_db: [-2, 0, 2, 4, 6, 8]
frames: 128
