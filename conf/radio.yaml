# RF impairments. Each setting is a value, or a range to draw from for each frame.
radio:
  iq_gain_db: 0  # receiver I/Q imbalance: the gain of Q relative to I
  iq_phase_deg: 0
  linewidth_hz: 0  # phase noise: the 3 dB linewidth of a free-running oscillator
  clock_ppm: 0  # the receiver's sampling clock offset
  backoff_db: null  # a Rapp power amplifier, which saturates this far above the mean power
  smoothness: 2  # the Rapp model's exponent
  adc_bits: null
  adc_loading_db: 12  # the ADC clips this far above the RMS
  window: 0  # transmit windowing: the samples over which adjacent symbols overlap
  cyclic_shift: 0  # of each symbol, in whole samples
  phase_slope_deg: 0  # a linear phase, per subcarrier
  filter_db: 0  # the transmit filter's droop at the band edge
  fault_share: 1  # the fraction of frames with window, cyclic_shift, phase_slope_deg and filter_db
