"""What runs is what was asked for and what the labels say, wherever a key is set."""

import json
import random

import pytest
import torch

import unfolded as uf
from tests.cli.building import HEADER, build, write
from tests.cli.decoding import refusal
from unfolded.cli.config.keys import assign, leaves
from unfolded.link import Fading, make_channel
from unfolded.link.channels import Exponential

pytestmark = pytest.mark.usefixtures("folder")

MINE = "evaluate --config-dir mine"


OWN_KEYS = {
    "ofdm": {"prefix": [4, 12]},
    "fbmc": {"prototype": ["hermite"], "overlap": [3, 5]},
    "fmt": {"rolloff": [0.125, 0.5], "overlap": [6, 8], "hop": [100, 104]},
    "gfdm": {"subsymbols": [3], "prefix": [6], "prototype": ["rc"], "rolloff": [0.5], "demodulation": ["mf"]},
}
CHANNELS = {
    "tdl_b": {"delay_spread_ns": [30, 700]},
    "exponential": {"decay_ns": [400, 2500]},
    "custom": {"delays_ns": [[0, 900]], "powers_db": [[0, -3]]},
    "vehb": {},
}
KEYS = {
    "waveform.subcarriers": [16, 48],
    "waveform.fft_size": [64],
    "waveform.spacing": [30000, 7500.0],
    "constellation": ["bpsk", "16qam"],
    "tx": [1, 2],
    "rx": [3, 4],
    "precision": ["double"],
    "frame.symbols": [30, 60],
    "frame.pilots": ["scattered", "preamble"],
    "frame.pilot_spacing": [2, 3],
    "frame.guards": [[2, 1]],
    "frame.empty_dc": [True],
    "cfo": [0.01, [-0.02, 0.03]],
    "speed_kmh": [30, [10, 50]],
    "carrier_hz": [9e8, 3.5e9],
    "rician_k_db": [3],
    "rx_correlation": [0.5],
    "tx_correlation": [0.25],
    "radio.iq_gain_db": [1, [0, 2]],
    "radio.iq_phase_deg": [3],
    "radio.linewidth_hz": [20],
    "radio.clock_ppm": [5],
    "radio.backoff_db": [9],
    "radio.smoothness": [3],
    "radio.adc_bits": [8],
    "radio.adc_loading_db": [10],
    "radio.cyclic_shift": [1],
    "radio.phase_slope_deg": [2],
    "radio.filter_db": [1],
    "radio.fault_share": [0.5],
    "receiver.iterations": [2, 7],
    "receiver.tolerance": [0.01],
    "receiver.tied": [True],
    "receiver.soft": [True],
    "track_cfo": [True],
    "track_iq": [True],
    "snr_db": [[-3, 2.5]],
    "frames": [7, 10000],
    "seed": [3, 10],
    "errors": [50],
    "calibration": [True],
    "batch": [5],
    "compiled": [False],
}


def draw(seed):
    """Each waveform and channel in turn, with values for all their keys, beside another waveform."""
    dice = random.Random(seed)
    waveform, channel = list(OWN_KEYS)[seed % 4], list(CHANNELS)[(seed + seed // 4) % 4]
    choices = KEYS | {f"waveform.{key}": values for key, values in OWN_KEYS[waveform].items()}
    choices |= {f"channel.{key}": values for key, values in CHANNELS[channel].items()}
    keys = {key: dice.choice(values) for key, values in choices.items()}
    if waveform == "gfdm":
        keys |= {"tx": 1, "frame.pilots": "preamble"}
    if channel != "custom":  # many paths take long to move
        keys["speed_kmh"] = 0
    other = "fbmc" if waveform == "ofdm" else "ofdm"
    return {"waveform": waveform, "channel": channel, "waveforms": [other, waveform], "receiver": "informed"} | keys


def by_hand(keys, name):
    """The simulator and the receiver that the keys describe, from the Python interface."""

    def group(prefix):
        return {key.removeprefix(prefix): value for key, value in keys.items() if key.startswith(prefix)}

    shared = {key: keys[f"waveform.{key}"] for key in ("subcarriers", "fft_size", "spacing")}
    waveform = getattr(uf, name.upper())(**(group("waveform.") if name == keys["waveform"] else shared))
    frame = uf.Frame(waveform, constellation=keys["constellation"], tx=keys["tx"], **group("frame."))
    kinds = {"exponential": Exponential, "custom": uf.link.DelayProfile}
    own = group("channel.")
    channel = kinds[keys["channel"]](**own) if keys["channel"] in kinds else make_channel(keys["channel"], **own)
    channel = Fading(channel, **{key: keys[key] for key in ("rician_k_db", "rx_correlation", "tx_correlation")})
    link = {key: keys[key] for key in ("rx", "cfo", "speed_kmh", "carrier_hz")}
    simulator = uf.Simulator(frame, channel, radio=uf.Radio(**group("radio.")), **link).double()
    tracking = {key: keys[key] for key in ("track_cfo", "track_iq")}
    return simulator, uf.make_receiver("informed", frame, **group("receiver."), **tracking)


def typed(keys):
    return " ".join(f"{key}={json.dumps(value).replace(' ', '').replace(chr(34), '')}" for key, value in keys.items())


def nested(keys):
    content = {}
    for key, value in keys.items():
        assign(content, f"{key}.name" if key in ("waveform", "channel", "receiver") else key, value)
    return content


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_key_acts_the_same_typed_or_in_a_file(seed):
    keys = draw(seed)
    filed = set(random.Random(seed).sample(sorted(keys), len(keys) // 2))
    write("experiment/whole", nested(keys))
    write("experiment/half", {key: keys[key] for key in filed})  # as they are typed, with dots
    ways = [typed(keys), "experiment=whole", f"experiment=half {typed({k: keys[k] for k in keys if k not in filed})}"]
    expected = {name: by_hand(keys, name) for name in keys["waveforms"]}
    samples = [simulator(1, 10, seed=1).samples for simulator, _ in expected.values()]
    for way in ways:
        built = build(f"{MINE} {way}")
        assert list(built.receivers) == keys["waveforms"] and built.config["channel"]["name"] == keys["channel"]
        for simulator, wanted in zip(built.simulators, samples, strict=True):
            assert torch.equal(simulator(1, 10, seed=1).samples, wanted)
        for name, (_, wanted) in expected.items():
            (found,) = built.receivers[name].values()
            assert (repr(found), found.options, found.tolerance) == (repr(wanted), wanted.options, wanted.tolerance)
        plain = dict(leaves(built.config))
        assert all(plain[key] == value for key, value in keys.items() if key in plain)


def test_the_other_verbs_take_their_keys_both_ways():
    keys = {
        "simulate": {"sample_rate": 1e6, "doppler_hz": 20, "ebno_db": 3, "format": "cs16", "radio.window": 2},
        "train": {"loss": "nmse", "receiver.span": 12, "receiver": "unfolded_prior", "receiver.neighbourhood": 5}
        | {f"training.{key}": 3 for key in ("steps", "batch", "validate_every", "validation_frames", "depth")},
    }
    keys["simulate"] |= {"waveform": "ofdm", "frame.guards": [8, 8]}
    for verb, own in keys.items():
        write("experiment/own", nested(own))
        one, other = (build(f"{verb} --config-dir mine out=out {way}") for way in (typed(own), "experiment=own"))
        assert one.config == other.config and repr(one.receivers) == repr(other.receivers)
        assert all(value == own.get(key, value) for key, value in leaves(one.config))
        assert torch.equal(*(built.simulators[0](1, 10).samples for built in (one, other)))


def test_a_shared_key_counts_even_at_its_default():
    write("waveform/wide", {"name": "ofdm", "subcarriers": 64})
    write("experiment/narrow", {"waveforms": ["wide", "fbmc"], "waveform": {"subcarriers": 32}})
    assert [link.frame.subcarriers for link in build(f"{MINE} experiment=narrow").simulators] == [32, 32]
    assert [link.frame.subcarriers for link in build(f"{MINE} waveform=wide waveforms=[wide,fbmc]").simulators] == [
        64,
        32,
    ]


def test_a_name_chooses():
    built = build("evaluate waveform.name=ofdm channel.name=exponential receiver.name=krf")
    (simulator,) = built.simulators
    assert isinstance(simulator.frame.waveform, uf.OFDM) and isinstance(simulator.channel, Exponential)
    assert list(built.receivers["ofdm"]) == ["krf"]


def test_a_free_label_is_said_to_be_one(capsys):
    assert list(build("evaluate waveform.name=ofmd").receivers) == ["ofmd"]
    assert "only a label: the waveform that runs is fbmc" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("a", {}, "waveform=fbmc waveform.name=ofdm", "is not ofdm, but would be labelled so"),
        ("a", {}, "waveform._target_=unfolded.FMT", "is not fbmc"),
        ("a", {}, "+channel.file=taps.npy", "is not peda"),
        ("a", {}, "receiver=informed +receiver.preset=krf", "is not informed"),
        ("a", {}, "standard=wifi_20 waveform=fbmc", "is an OFDM frame"),
        ("experiment/a", {"waveform": "gfdm", "waveforms": ["ofdm"]}, "experiment=a", "not in waveforms"),
        ("experiment/a", {"frame": {"symbol": 3}}, "experiment=a", "unknown key 'frame.symbol' in "),
        ("experiment/a", {"channel": ["peda", "vehb"]}, "experiment=a", "a.yaml: channel takes one name"),
        ("experiment/a", f"{HEADER}defaults: [override /channel: epa]\nchannel: eva", "experiment=a", "both epa and"),
        ("channel/a", {"delay_spread_ns": 30}, "channel=a", "a.yaml does not say which channel a is"),
        ("waveform/a", {"waveform": {"prefix": 3}}, "waveform=a", "a.yaml: take its keys out"),
        ("evaluate", {"frames": 3}, "", "would replace the packaged evaluate.yaml"),
    ],
)
def test_what_would_run_as_something_else_is_refused(name, content, keys, message, capsys):
    write(name, content)
    assert message in refusal(f"{MINE} {keys}", capsys)
