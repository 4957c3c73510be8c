defaults:
  - common
  - link
  - receiving
  - _self_
  - waveform: fbmc
  - receiver: unfolded_net
  - code: null
  - standard: null
  - experiment: null

verb: export
rx: 2
domain: samples  # or grid, which also writes ONNX
