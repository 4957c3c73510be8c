# @package _global_
# Few pilots against 5G's DMRS, with the same message and energy in a slot: two users, six resource blocks.
defaults:
  - override /waveform: ofdm
  - override /channel: tdl_c
  - override /code: ldpc

waveform:
  subcarriers: 72
  prefix: 14  # covers the channel's taps, with the tails of their sinc pulses
  spacing: 30000
frame:
  symbols: 14
constellation: 16qam
tx: 2
rx: 4
channel:
  delay_spread_ns: 300
doppler_hz: [0, 400]
code:
  message_bits: 3728  # 1,864 for each user, as 5G's MCS 14 gives it with two DMRS symbols: rate 0.54
pilots:
  - {pattern: dmrs, receivers: [lmmse, genie, genie_turbo]}
  - {pattern: sparse, share: 0.03, receivers: [unfolded_net, unfolded_net_turbo]}
  - {pattern: superimposed, share: 0.05, receivers: [unfolded_net, unfolded_net_turbo]}
snr_db: [5, 7, 9, 11]
frames: 160
