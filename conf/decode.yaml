defaults:
  - common
  - link
  - receiving
  - _self_
  - waveform: fbmc
  - receiver: informed
  - code: null
  - standard: null
  - experiment: null

verb: decode
input: null  # a recording, or [a,b] with one file per antenna
rx: null  # as in the file; a raw file interleaves this many antennas
datatype: null  # overrides a raw file's extension or SigMF's label: cf32, cs16, cs8, cu8, ...
variable: null  # the array in a .npz or .mat file, where several could be the samples
time_axis: null
iq_axis: null
swap_iq: false
resample: false  # convert from the rate that the file states to the waveform's
input_rate: null  # in Hz: convert from this rate
offset_hz: 0  # the signal's centre frequency minus the recording's
centre_hz: null  # in place of offset_hz: the signal's centre frequency, if SigMF gives the recording's
sync: false  # search a long recording for frames; turns track_cfo on
sequence: null  # a file with the known samples that precede each frame
max_cfo: null  # the largest CFO that sync looks for, in subcarrier spacings; by default it grows with the FFT size
period: null  # samples from one frame to the next; with sync, roughly
start: null  # with period: the first frame's first sample, 0 if unset
truth: null  # a file with the bits that were sent; by default those stored with the input
format: npz  # npz or mat
compiled: auto
