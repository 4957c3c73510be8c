"""One iteration of a receiver."""

from torch import nn

from unfolded.layers.state import State


class Layer(nn.Module):
    """Estimate the symbols, decide them, rebuild their signal, and fit the channel to that signal.

    Each of the four steps can be replaced. A fifth, `tracking`, follows the CFO or the I/Q imbalance if asked to.
    """

    def __init__(
        self, symbol_update: nn.Module, projection: nn.Module, reconstruction: nn.Module, channel_update: nn.Module
    ) -> None:
        super().__init__()
        self.symbol_update = symbol_update
        self.projection = projection
        self.reconstruction = reconstruction
        self.tracking: nn.Module = nn.Identity()
        self.channel_update = channel_update

    def forward(self, state: State) -> State:
        state = self.symbol_update(state)
        state = self.projection(state)
        state = self.reconstruction(state)
        state = self.tracking(state)
        return self.channel_update(state)
