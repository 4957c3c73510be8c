# genie with turbo iterations, under its own name so that one run can compare the two.
name: genie_turbo
preset: genie
turbo: 3
