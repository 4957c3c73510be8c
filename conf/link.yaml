# The frame, which transmitter and receiver share.
constellation: qpsk
tx: null  # 1, or as in frame.file
precoder: null  # alamouti, dft, or a file with a matrix
sample_rate: null  # waveform.spacing times the FFT size
precision: single
frame:
  symbols: null  # the waveform's default, or as in frame.file
  pilots: preamble  # preamble, comb, scattered, sparse, superimposed, dmrs or none
  pilot_spacing: 4
  pilot_share: null  # of the energy: 0.03 if sparse, 0.05 if superimposed, two positions of dmrs
  guards: [0, 0]
  empty_dc: false
  precoder: null  # the same as precoder
  file: null
code:  # none, unless code=ldpc fills these in
  name: null
  rate: null
  message_bits: null  # in place of rate
  iterations: null
