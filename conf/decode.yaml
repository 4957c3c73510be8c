defaults:
  - common
  - link
  - receiving
  - _self_
  - waveform: fbmc
  - receiver: informed
  - standard: null

verb: decode
input: null  # a recording, or [a,b] with one file per antenna
rx: null  # as in the file; a raw file interleaves this many antennas
datatype: null  # of a raw file whose extension does not tell: cf32, cs16, cs8, cu8, ...
variable: null  # the array in a .npz or .mat file, where several could be the samples
time_axis: null
iq_axis: null
sync: false  # search a long recording for frames; turns track_cfo on
sequence: null  # a file with the known samples that precede each frame
period: null  # in place of sync: samples from one frame to the next, the first starting at sample 0
truth: null  # a file with the bits that were sent; by default those stored with the input
format: npz  # npz or mat
compiled: auto
