# unfolded_adaptive with turbo iterations, under its own name so that one run can compare the two.
name: unfolded_turbo
preset: unfolded_adaptive
turbo: 3
