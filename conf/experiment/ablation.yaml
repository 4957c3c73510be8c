# @package _global_
# What each part of the network earns. It is a sweep: unfolded evaluate -m experiment=ablation
defaults:
  - override /waveform: ofdm
  - override /channel: vehb
  - override /receiver: unfolded_net

constellation: 16qam
tx: 2
rx: 4
frame:
  symbols: 40
speed_kmh: 80
interferer: {sir_db: 6, duty: 0.1}
snr_db: 18
frames: 128

hydra:
  sweeper:
    params:
      frame.pilots: preamble,scattered
      +receiver.without: "[],[whitening],[noise_levels],[delay_prior],[doppler_prior],[blind_doppler],[path_subspace],[admission],[decision_weights],[reliability],[joint_detection]"
