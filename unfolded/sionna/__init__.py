"""`unfolded_adaptive` in Sionna's shapes. It needs the extra `sionna`."""

from unfolded.link.coding import import_ldpc

import_ldpc("unfolded.sionna")

from unfolded.sionna.grid import GridDetector  # noqa: E402
from unfolded.sionna.pusch import PUSCHReceiver  # noqa: E402

__all__ = ["GridDetector", "PUSCHReceiver"]
