# @package _global_
# The network with each part switched off in turn. It is a sweep: unfolded evaluate -m experiment=ablation
defaults:
  - override /waveform: ofdm
  - override /channel: veha
  - override /receiver: unfolded_net

constellation: 64qam
rx: 3
frame:
  symbols: 40
speed_kmh: 80
interferer: [{sir_db: 15, cfo: 8, bandwidth: 4}]
snr_db: 24
frames: 64

hydra:
  sweeper:
    params:
      tx: 1,2
      +receiver.without: "[],[whitening],[noise_levels],[delay_prior],[doppler_prior],[blind_doppler],[path_subspace],[admission],[decision_weights],[reliability],[joint_detection]"
