# unfolded_adaptive with the decoder in the loop, under a name of its own so that one run can hold both.
name: unfolded_turbo
preset: unfolded_adaptive
turbo: 3
