import pytest

import unfolded as uf


def errors(estimate, sent) -> int:
    return int((estimate.bits != sent.bits).sum())


@pytest.mark.parametrize("constellation", ["64qam", "256qam"])
@pytest.mark.parametrize("waveform", [uf.OFDM, uf.FBMC])
def test_no_shipped_receiver_loses_to_informed_on_dense_constellations(waveform, constellation):
    frame = uf.Frame(waveform(), constellation=constellation)
    sent = uf.Simulator(frame, "peda")(6, 40, seed=1)
    most = errors(uf.make_receiver("informed", frame)(sent.samples), sent)
    for name in ("unfolded", "unfolded_prior", "unfolded_exact"):
        assert errors(uf.pretrained(name, frame)(sent.samples), sent) <= most


@pytest.mark.parametrize("constellation", ["64qam", "256qam"])
def test_the_true_noise_variance_does_not_hurt(constellation):
    frame = uf.Frame(uf.FBMC(), constellation=constellation)
    sent, receiver = uf.Simulator(frame, "vehb")(6, 60), uf.pretrained("unfolded_exact", frame)
    told = receiver(sent.samples, sent.noise_variance)
    assert errors(told, sent) <= 1.05 * errors(receiver(sent.samples), sent)
    assert told.noise_variance.tolist() == pytest.approx([1e-6] * 6, rel=1e-4)
