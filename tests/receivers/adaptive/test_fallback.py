import unfolded as uf
from tests.receivers.adaptive.test_adaptive import errors


def test_it_mends_a_cyclic_shift_and_can_be_switched_off_by_its_released_name():
    frame = uf.Frame(uf.OFDM(), 24, "64qam")
    sent = uf.Simulator(frame, "veha", radio=uf.Radio(cyclic_shift=-3))(3, 30)
    receiver = uf.pretrained("unfolded_adaptive", frame)
    fallen = receiver(sent.samples)
    receiver.second_opinion = None
    assert fallen.one_tap.all() and errors(fallen, sent.bits) < errors(receiver(sent.samples), sent.bits)
