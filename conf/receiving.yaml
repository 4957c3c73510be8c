# Null leaves each receiver with its own default.
receiver:
  name: null
  iterations: null
  tolerance: null
  neighbourhood: null
  span: null
  tied: null
  soft: null
  detector: null  # linear, ep, kbest, ml or oamp_net; with options, as {name:kbest,k:16}
  turbo: null  # turbo iterations between the receiver and the decoder of code=ldpc
track_cfo: false  # estimate and remove the carrier frequency offset
track_iq: false  # estimate and remove I/Q imbalance
weights: null  # shipped, untrained, a file, or a list of these
