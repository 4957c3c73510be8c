# @package _global_
# Eight users and 32 antennas in 3GPP's urban macrocell: twelve resource blocks at 30 kHz, with 5G's prefix.
defaults:
  - override /waveform: ofdm
  - override /channel: uma

waveform:
  subcarriers: 256
  prefix: 18
  spacing: 30000
frame:
  symbols: 14
  guards: [56, 56]
  pilots: dmrs
constellation: 16qam
tx: 8
rx: 32
carrier_hz: 3.5e9
receivers: [lmmse+ep, unfolded_net, genie]
snr_db: [8, 12, 16]
frames: 16
