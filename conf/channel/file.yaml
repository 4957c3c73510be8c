name: file
file: null  # .npy, .npz or .mat with taps [frame, rx, tx, tap] or [frame, rx, tx, time, tap]
