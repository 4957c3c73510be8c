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

verb: cost
receivers: null  # the paper's four: training, blind, informed, perfect
waveforms: null  # several in one table, as [ofdm,fbmc]
pilots: null  # several in one table, as [dmrs,sparse]
speeds_kmh: null  # several in one table, as [0,120]
rx: 2
cfo: 0.0
snr_db: 10  # or a list; the depth of a receiver that stops early depends on it
ebno_db: null  # in place of snr_db
frames: 16  # counted and timed one at a time, and averaged
seed: 0
latency: true  # false leaves only the figures that do not depend on the machine
batch: 64  # frames in a call, for the latency in a batch
compiled: false  # the path that is timed; the counts are always those of the eager modules
