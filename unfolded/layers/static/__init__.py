"""Channel estimation for taps that are constant over the frame: `unfolded_prior` and `unfolded_exact`.

`taps` is the model r = h ∗ s + η, `prior` a Gaussian mixture on h, and `fit` the LMMSE update of h from the decisions.
"""
