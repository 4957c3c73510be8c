defaults:
  - common
  - link
  - fading
  - radio
  - receiving
  - _self_
  - waveform: fbmc
  - channel: peda
  - receiver: unfolded
  - logger: csv
  - code: null
  - standard: null
  - experiment: null

verb: train
rx: null  # 2, or as in the input
cfo: 0.0
snr_db: [0, 40]  # the range that frames draw from
loss: both  # both, nmse, bce or residual
input: null  # recorded frames in place of simulated ones, for loss=residual
datatype: null  # these four as in decode
variable: null
time_axis: null
iq_axis: null
seed: 0
training:
  steps: 240
  batch: 16
  constellations: []  # train on several in turn, for weights that work with any
  learning_rate: 0.04
  network_learning_rate: 0.003
  validate_every: 60
  validation_frames: 192
  prior_frames: null  # channels to fit the channel prior to: 16000, or 0 if it was loaded
  depth: null  # the layers that are unrolled: all, or for unfolded_adaptive those of unfolded_net
  only: null  # detector or denoiser: train that, and leave the rest of the receiver as it starts
devices: 1
nodes: 1
resume: false
