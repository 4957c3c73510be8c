defaults:
  - common
  - _self_

verb: benchmark
quick: false  # a short smoke test, with rough figures
sionna: true  # compare with Sionna, if it is installed
torch_compile: false  # also time the receiver unfolded under torch.compile, whose build takes about a minute
