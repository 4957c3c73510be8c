name: file
file: null  # .npz or .mat with taps, gains and delays, Sionna's a and tau, or values and tones; or a .npy of taps
normalize: null  # true for paths and responses, false for taps
rate_hz: null  # of an axis of times; null is one time for each symbol or sample
split: null  # true, or the shares of training, validation and test, as [0.8, 0.1, 0.1]; null gives each the whole file
