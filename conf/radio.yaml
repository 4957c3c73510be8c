# A radio that is not ideal. Each setting is a value, or a range to draw from for each frame.
radio:
  iq_gain_db: 0  # the receiver's Q branch against its I branch
  iq_phase_deg: 0
  linewidth_hz: 0  # of a free-running oscillator, at 3 dB
  clock_ppm: 0  # how fast the receiver's sample clock runs
  backoff_db: null  # a Rapp amplifier that saturates this far above the mean power
  smoothness: 2
  adc_bits: null
  adc_loading_db: 12  # it clips this far above the RMS
  window: 0  # samples over which one symbol fades into the next
  cyclic_shift: 0  # whole samples
  phase_slope_deg: 0  # from one subcarrier to the next
  filter_db: 0  # a transmit filter's loss at the band's edge
  fault_share: 1  # of the frames have the last four
