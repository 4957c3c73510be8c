# @package _global_
# The paper's receivers, the learned ones and the genie-aided reference, where the paper's error floor is highest.
defaults:
  - override /channel: vehb

receivers: [training, blind, informed, perfect, unfolded, unfolded_exact, unfolded_adaptive, genie]
frames: 512
