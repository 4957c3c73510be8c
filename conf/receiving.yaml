# Null leaves each receiver with its own default.
receiver:
  name: null
  iterations: null
  tolerance: null
  neighbourhood: null
  span: null
  tied: null
  soft: null
  turbo: null  # rounds with the decoder of code=ldpc in the loop
track_cfo: false
track_iq: false
weights: null
