# @package _global_
# An unknown carrier frequency offset (CFO). Only perfect is given its true value.
defaults:
  - override /channel: peda

waveforms: [ofdm, fbmc]
cfo: [-0.02, 0.02]
track_cfo: true
receivers: [informed, unfolded_exact, perfect]
snr_db: [5, 10, 15, 20]
frames: 1000
