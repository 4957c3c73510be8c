out: evaluate
overwrite: false
device: cpu
progress: false
constellation: qpsk
tx: 2
precoder: null
sample_rate: 480000.0
precision: single
frame:
  symbols: 6
  pilots: preamble
  pilot_spacing: 4
  guards:
  - 0
  - 0
  empty_dc: false
  precoder: null
  file: null
code:
  name: ldpc
  rate: 0.5
  iterations: 20
doppler_hz: 0.0
speed_kmh: 0.0
carrier_hz: 2500000000.0
rician_k_db: null
rx_correlation: null
tx_correlation: null
users: null
neighbour: null
interferer: null
tone: null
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
  iterations: 20
  tolerance: 0.0001
  neighbourhood: exact
  span: null
  tied: false
  soft: false
  turbo: 0
track_cfo: false
track_iq: false
weights: null
verb: evaluate
receivers:
- informed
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
papr: false
compiled: false
batch: null
workers: null
objective: bler
devices: 1
nodes: 1
resume: false
waveform:
  name: ofdm
  _target_: unfolded.OFDM
  subcarriers: 32
  prefix: 8
  fft_size: 32
  spacing: 15000
  carrier_hz: null
channel:
  name: peda
checksums: {}
ran:
  filled:
    device: cpu
    objective: bler
    sample_rate: 480000.0
    waveform.fft_size: 32
    doppler_hz: 0.0
    speed_kmh: 0.0
    compiled: false
    receiver.iterations: 20
    receiver.tolerance: 0.0001
    receiver.neighbourhood: exact
    receiver.tied: false
    receiver.soft: false
    receiver.turbo: 0
  groups:
    waveform: ofdm
    channel: peda
    code: ldpc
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
