defaults:
  - common
  - link
  - fading
  - radio
  - _self_
  - waveform: fbmc
  - channel: peda
  - code: null
  - standard: null
  - experiment: null

verb: simulate
rx: 2
cfo: 0.0
snr_db: 10
ebno_db: null  # in place of snr_db
frames: 8
seed: 0
format: npz  # npz, npy, mat, sigmf, cf32, cfile, cs16, cs8, cu8 or csv
