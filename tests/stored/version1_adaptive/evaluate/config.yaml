out: evaluate
overwrite: false
device: cpu
progress: true
constellation: qpsk
tx: 1
sample_rate: 120000.0
precision: single
frame:
  symbols: 20
  pilots: preamble
  pilot_spacing: 4
  guards:
  - 0
  - 0
  empty_dc: false
  file: null
code:
  name: null
  rate: null
  iterations: null
doppler_hz: 277.970079332
speed_kmh: 120
carrier_hz: 2500000000.0
rician_k_db: null
rx_correlation: null
tx_correlation: null
users: null
neighbour: null
radio:
  iq_gain_db: 0
  iq_phase_deg: 0
  linewidth_hz: 0
  clock_ppm: 0
  backoff_db: null
  smoothness: 2
  adc_bits: null
  adc_loading_db: 12
  window: 0
  cyclic_shift: 0
  phase_slope_deg: 0
  filter_db: 0
  fault_share: 1
receiver:
  name: null
  iterations: 32
  tolerance: 0.3
  neighbourhood: null
  span: null
  tied: true
  soft: true
  turbo: 0
track_cfo: false
track_iq: false
weights: shipped
verb: evaluate
receivers:
- unfolded_adaptive
waveforms: null
speeds_kmh: null
rx: 2
cfo: 0.0
snr_db:
- 0
ebno_db: null
frames: 4
errors: null
block_errors: null
seed: 0
calibration: false
compiled: false
batch: null
workers: null
objective: ber
devices: 1
nodes: 1
resume: false
waveform:
  name: fbmc
  _target_: unfolded.FBMC
  subcarriers: 8
  prototype: phydyas
  overlap: 4
  fft_size: 8
  spacing: 15000
channel:
  name: peda
checksums: {}
ran:
  filled:
    device: cpu
    objective: ber
    tx: 1
    sample_rate: 120000.0
    waveform.fft_size: 8
    doppler_hz: 277.970079332
    compiled: false
    weights: shipped
    receiver.iterations: 32
    receiver.tolerance: 0.3
    receiver.tied: true
    receiver.soft: true
    receiver.turbo: 0
  groups:
    waveform: fbmc
    channel: peda
  set:
  - waveform.subcarriers
  folder: .
versions:
  unfolded: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  lightning: 2.6.6
  hydra-core: 1.3.8
  sionna-no-rt: 2.2.0
