defaults:
  - common
  - link
  - fading
  - radio
  - receiving
  - _self_
  - waveform: fbmc
  - channel: peda
  - receiver: null
  - code: null
  - standard: null
  - experiment: null

verb: evaluate
receivers: null  # the paper's four: training, blind, informed, perfect
waveforms: null  # several on one plot, as [ofdm,fbmc]
speeds_kmh: null  # several on one plot, as [0,30,120,300]
pilots: null  # several on one plot, as [dmrs,sparse] or [dmrs,{pattern:sparse,share:[0.02,0.05]}]
rx: 2
cfo: 0.0  # the carrier frequency offset in subcarrier spacings, or a range to draw from
snr_db: [0, 5, 10, 15, 20, 25, 30]
ebno_db: null  # in place of snr_db
frames: 1000
errors: null  # stop a point once every receiver has this many bit errors
block_errors: null  # the same for block errors
seed: 0
calibration: false  # also report the BER that the LLRs predict
papr: false  # also measure the peak-to-average power ratio
compiled: auto
batch: null  # frames at once; by default what fits in the device's free memory
workers: null  # batches that a CPU decodes at once: one for each core
objective: null  # the measure whose mean a sweeper minimises: ber, or bler with a code
devices: 1
nodes: 1
resume: false
