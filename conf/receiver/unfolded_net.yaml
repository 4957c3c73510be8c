name: unfolded_net
