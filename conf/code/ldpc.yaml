# Sionna's 5G LDPC code, with an interleaver.
name: ldpc
rate: 0.5  # from 1/5 to 948/1024
message_bits: null  # of a frame, in place of rate: links with different pilots then carry the same message
iterations: 20
