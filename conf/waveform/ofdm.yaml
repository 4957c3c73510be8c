name: ofdm
_target_: unfolded.OFDM
subcarriers: 32
prefix: 8
fft_size: null
spacing: 15000
carrier_hz: null  # turn each symbol as 5G does at this carrier
