# @package _global_
# Each channel estimator with each detector, beside the network: four streams into four antennas, in one slot.
defaults:
  - override /waveform: ofdm
  - override /channel: veha

tx: 4
rx: 4
frame:
  symbols: 14
receivers: [
  training+linear, training+ep, training+oamp_net, training+kbest, training+ml,
  lmmse+linear, lmmse+ep, lmmse+oamp_net, lmmse+kbest, lmmse+ml,
  perfect+linear, perfect+ep, perfect+oamp_net, perfect+kbest, perfect+ml,
  unfolded_net,
]
snr_db: [4, 8, 12, 16]
frames: 256
