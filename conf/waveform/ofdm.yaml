name: ofdm
_target_: unfolded.OFDM
subcarriers: 32
prefix: 8
fft_size: null
spacing: 15000
carrier_hz: null  # apply 5G's phase compensation of each symbol for this carrier
