# How any fading channel moves and differs between antennas.
doppler_hz: null  # the greatest Doppler shift, or a range to draw from; still by default
speed_kmh: null  # in place of doppler_hz
carrier_hz: 2.5e9
rician_k_db: null  # a line of sight, this far above all other paths together
rx_correlation: null  # of neighbouring antennas, or a whole matrix
tx_correlation: null
