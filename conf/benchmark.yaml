defaults:
  - common
  - _self_

verb: benchmark
quick: false  # a short run, to see that everything runs; its figures are rough
sionna: true  # compare with Sionna, if it is installed
torch_compile: false  # also time the receiver unfolded under torch.compile, whose build takes about a minute
