name: unfolded_adaptive
