"""Telling whether a receiver is, step for step, what the kernels compute."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from unfolded.compiled.native import Unavailable
from unfolded.compiled.tunable import Tunable
from unfolded.compiled.watch import has_hooks, outline
from unfolded.layers import ChannelFit, Combining, Detection, Layer, Projection, Reconstruction
from unfolded.layers.detection.projection import INITIAL_DAMPING
from unfolded.layers.one_tap.pilots import PilotEstimate
from unfolded.layers.parameters import correction
from unfolded.link import Frame
from unfolded.link.constellation import Constellation
from unfolded.waveforms import FilterBank, Waveform
from unfolded.waveforms.interference import Stencil


class OneTap(NamedTuple):
    """The options of an `ALS` on the paper's model."""

    learnable: bool
    soft: bool
    stencil: Stencil | None  # where the layers rebuild any interference


def recognise(receiver: Tunable) -> OneTap:
    """The receiver's options, or `Unavailable` with what sets it apart."""
    frame, waveform = receiver.frame, receiver.frame.waveform
    steps = (step for step in receiver.layers.modules() if type(step) is Reconstruction)
    neighbourhood = next((step.neighbourhood for step in steps), None)
    if obstacle := receiver._beyond_stack() or _unlike_the_paper(frame):
        raise Unavailable(obstacle)
    if has_hooks(receiver):
        raise Unavailable("a step has a forward hook")
    if type(receiver.acquisition) is not nn.Identity:
        raise Unavailable("it tracks an offset or an imbalance (track_cfo, track_iq or sync)")
    if not waveform.real and (waveform.interference_terms() or waveform.interference_terms(neighbourhood)):
        raise Unavailable(f"the complex symbols of this {type(waveform).__name__} interfere with each other")

    found = [outline(step) for step in (*receiver.layers, receiver.readout)]
    for learnable, soft in product((False, True), repeat=2):
        layer, readout = _outlines(frame, neighbourhood, learnable, soft)
        if type(receiver.initialiser) is PilotEstimate and found == [layer] * len(receiver.layers) + [readout]:
            break
    else:
        raise Unavailable("its steps are not those of training, informed or unfolded")
    if not waveform.real or not len(receiver.layers):
        return OneTap(learnable, soft, None)
    stencil = waveform.stencil(neighbourhood) if isinstance(waveform, FilterBank) else None
    if stencil is None:
        raise Unavailable("it rebuilds the interference exactly, and not from a finite neighbourhood")
    return OneTap(learnable, soft, stencil if stencil.offsets else None)


def one_period(stencil: Stencil, symbols: int) -> np.ndarray:
    """The weights as [symbol, neighbour, subcarrier], cut short where they repeat, as those of FBMC do."""
    weights = stencil.weights(symbols, like=torch.zeros((), dtype=torch.float64, device="cpu")).numpy()
    repeats = (lag for lag in (1, 2, 4) if np.allclose(weights[..., lag:], weights[..., :-lag], rtol=0, atol=1e-12))
    return weights[..., : next(repeats, symbols)].transpose(2, 0, 1)


def _unlike_the_paper(frame: Frame) -> str | None:
    usual = type(frame.waveform).virtual_symbols in (FilterBank.virtual_symbols, Waveform.virtual_symbols)
    if not usual or type(frame) is not Frame or type(frame.constellation) is not Constellation:
        return "its frame, constellation or interference is of a class of your own"
    if frame.learnable:
        return "its pilots, precoder or pulse are being learned"
    if frame.precoder is not None:
        return "its frame has a precoder"
    return "its frame has unknown points" if frame.has_unknown else None


def _outlines(frame: Frame, neighbourhood: Any, learnable: bool, soft: bool) -> tuple[list[Any], list[Any]]:
    """Of a layer and of the readout."""
    layer = Layer(
        nn.Sequential(Combining(), Detection(soft, correction(learnable))),
        Projection(float(soft), damping=INITIAL_DAMPING if learnable and soft else 0.0, learnable=learnable),
        Reconstruction(frame, neighbourhood, learnable),
        ChannelFit(learnable=learnable),
    )
    return outline(layer), outline(nn.Sequential(Combining(), Detection(True, correction(learnable))))
