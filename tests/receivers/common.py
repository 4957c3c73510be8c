"""What the tests of the receivers share."""

import torch

import unfolded as uf
from unfolded.receivers.presets import LEARNED


def build(name, frame, **options):
    """The named receiver, with its shipped weights if it is a learned one."""
    return (uf.pretrained if name in LEARNED else uf.make_receiver)(name, frame, **options)


def errors(estimate, sent):
    return int((estimate.bits != sent.bits).sum())


def ber(estimate, bits):
    return float((estimate.bits != torch.as_tensor(bits)).double().mean())
