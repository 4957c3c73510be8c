"""The pieces of the decode verb that programs may have imported."""

import numpy as np
import pytest
from unfolded.cli.decode_frames import cutter
from unfolded.cli.decode_report import Preview, tabulate, warn_of_short_prefix, write_report
from unfolded.cli.decode_truth import read_truth

import unfolded as uf
from unfolded.io.recordings import open_recording
from unfolded.io.spool import Spool


def test_a_decoder_made_of_them_writes_its_report(tmp_path, capsys):
    frame, path = uf.Frame(uf.OFDM(32, 2), 20), tmp_path / "sent.npz"
    sent = uf.Simulator(frame, "veha")(3, 30)
    np.savez(path, samples=sent.samples.numpy(), bits=sent.bits.numpy())
    config = dict.fromkeys(("sync", "track_cfo"), False) | dict.fromkeys(("period", "sequence", "truth", "datatype"))
    config |= {"input": str(path), "receiver": {"name": None}}
    receiver = uf.ALS(frame)
    with open_recording(path) as recording:
        (cut,) = cutter(config, frame, recording, 10**6, False)(lambda done: None)
        truth = read_truth(config, frame, recording)
    estimate = receiver(cut.samples)
    arrays = {"bits": estimate.bits.numpy(), "channel": estimate.channel.numpy(), "snr_db": np.full(3, 30.0)}
    arrays |= {"row": cut.row, "position": cut.position, "cfo": cut.cfo, "evm": np.zeros(3)}
    with Spool(tmp_path, {name: values[:0] for name, values in arrays.items()}) as results:
        results.append(arrays)
        table = tabulate(config, frame, results, truth, 3)
        with pytest.warns(uf.UnfoldedWarning, match="longer than the prefix"):
            warn_of_short_prefix(frame, results)
    assert table["bit_errors"].tolist() == (estimate.bits != sent.bits).sum(1).tolist()
    write_report(tmp_path, frame, table, Preview(sent.samples, np.ones(3), estimate).plot(config, receiver))
    assert (tmp_path / "report.png").exists() and "BER" in capsys.readouterr().out
