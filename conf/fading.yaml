# How any fading channel moves and differs between antennas.
doppler_hz: null  # the greatest Doppler shift, or a range to draw from; still by default
speed_kmh: null  # in place of doppler_hz
carrier_hz: 2.5e9
rician_k_db: null  # a line of sight, this far above all other paths together
rx_correlation: null  # of neighbouring antennas, or a whole matrix
tx_correlation: null
users: null  # one for each transmit antenna, as [{channel: tdl_b, doppler_hz: 400}, {power_db: -6, cfo: 0.05, delay: 3}]
neighbour: null  # a user on the subcarriers that the frame leaves empty, as {power_db: 10, cfo: 0.3, gap: 1}
interferer: null  # Gaussian noise from a direction, as {sir_db: 3, bandwidth: 8, cfo: -4, duty: 0.2}, or a list of them
tone: null  # a carrier, as {sir_db: 0, cfo: 10.4}, or a list of them
