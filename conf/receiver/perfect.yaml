# Perfect CSI with one-tap detection, linear unless a detector is given, so not a bound.
name: perfect
