# Time variation and antenna correlation of any fading channel, and other transmitters.
doppler_hz: null  # the maximum Doppler shift, or a range to draw from; null is a static channel
speed_kmh: null  # in place of doppler_hz
carrier_hz: 2.5e9
rician_k_db: null  # the Rician K-factor: line-of-sight power over scattered power
rx_correlation: null  # the coefficient between adjacent antennas, or the whole matrix
tx_correlation: null
users: null  # one for each transmit antenna, as [{channel: tdl_b, doppler_hz: 400}, {power_db: -6, cfo: 0.05, delay: 3}]
neighbour: null  # an adjacent-band user on the frame's empty subcarriers, as {power_db: 10, cfo: 0.3, gap: 1}
interferer: null  # a Gaussian co-channel interferer, as {sir_db: 3, bandwidth: 8, cfo: -4, duty: 0.2}, or a list of them
tone: null  # a continuous-wave interferer, as {sir_db: 0, cfo: 10.4}, or a list of them
