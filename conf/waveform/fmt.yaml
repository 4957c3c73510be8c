name: fmt
_target_: unfolded.FMT
subcarriers: 32
rolloff: 0.25
hop: null  # samples a symbol: fft_size·(1 + rolloff); fft_size is critical sampling
overlap: 10
fft_size: null
spacing: 15000
