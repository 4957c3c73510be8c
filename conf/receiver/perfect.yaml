# Perfect CSI with linear one-tap detection, so not a bound.
name: perfect
