# @package _global_
# BER against speed, on FBMC with scattered pilots.
defaults:
  - override /channel: vehb

frame:
  pilots: scattered
receivers: [informed, lmmse, unfolded_net, unfolded_adaptive, genie]
speeds_kmh: [0, 30, 60, 120, 200, 300]
snr_db: 20
frames: 256
