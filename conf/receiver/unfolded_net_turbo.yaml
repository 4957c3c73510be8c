# unfolded_net with turbo iterations, under its own name so that one run can compare the two.
name: unfolded_net_turbo
preset: unfolded_net
turbo: 3
