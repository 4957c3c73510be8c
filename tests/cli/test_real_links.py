"""Impairments, users and standard frames by their keys."""

import numpy as np
import pytest
import yaml

from tests.cli.decoding import run
from unfolded.io.results import read_results, write_table

SMALL = "waveform=ofdm frame.symbols=8 frames=4 progress=false"
USERS = "users=[{channel:tdl_c,delay_spread_ns:300,doppler_hz:100},{power_db:-6,delay:[0,3]}]"


def test_rows_say_what_ran_and_give_each_users_errors(tmp_path, capsys):
    run(f"evaluate {SMALL} {USERS} radio.clock_ppm=[-5,5] receivers=[perfect] snr_db=3 out={tmp_path}")
    (row,) = read_results(tmp_path / "results.csv")
    assert row["radio"] == "clock_ppm=[-5,5]" and "user2 BER" in capsys.readouterr().out
    assert row["users"] == "{channel:tdl_c,delay_spread_ns:300,doppler_hz:100} {power_db:-6,delay:[0,3]}"
    assert row["user1_bit_errors"] + row["user2_bit_errors"] == row["bit_errors"] and row["tx"] == 2


def test_a_run_from_before_these_keys_resumes(tmp_path):
    command = f"evaluate {SMALL} tx=2 receivers=[perfect] out={tmp_path}"
    run(f"{command} snr_db=3")
    table, record = tmp_path / "results.csv", tmp_path / "config.yaml"
    write_table(table, [{key: value for key, value in read_results(table)[0].items() if "user" not in key}])
    config = yaml.safe_load(record.read_text())
    record.write_text(yaml.dump({key: config[key] for key in config.keys() - {"radio", "users", "neighbour"}}))
    with pytest.raises(SystemExit):
        run(f"{command} snr_db=[3,4] resume=true radio.iq_gain_db=1")
    run(f"{command} snr_db=[3,4] resume=true")
    old, new = read_results(table)
    assert np.isnan(old["user1_ber"]) and new["user1_ber"] > 0


def test_simulated_header_and_prefixes_are_decoded(tmp_path):
    mask = np.zeros((32, 8), bool)
    mask[:, 1] = True
    np.savez(tmp_path / "header.npz", unknown_mask=mask)
    keys = "waveform.prefix=[12,8,8]"
    run(f"simulate {SMALL} {keys} frame.file={tmp_path}/header.npz radio.adc_bits=[8,9] snr_db=40 out={tmp_path}/a")
    run(f"decode waveform=ofdm {keys} receiver=informed input={tmp_path}/a/frames.npz out={tmp_path}/b")
    sent, found = np.load(tmp_path / "a/frames.npz"), np.load(tmp_path / "b/estimate.npz")
    assert sent["bits"].shape == (4, 2 * 32 * 6) and np.array_equal(sent["bits"], found["bits"])
    assert set(sent["radio_adc_bits"]) <= {8, 9}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("users=[{dealy:3}]", "unknown user key 'dealy'"),
        ("users=2", "must be a list"),
        ("neighbour=3", "group of keys"),
    ],
)
def test_bad_keys(keys, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(f"simulate {keys} out={tmp_path}")
    assert message in capsys.readouterr().err
