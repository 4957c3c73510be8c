"""The kernels build for GPUs that are not there. That takes a process without the interpreter."""

import json
import os
import subprocess
import sys

from tests.compiled.kernels import needs_triton

pytestmark = needs_triton

BUILD = """
import gc, json, re, sys
gc.disable()
import unfolded as uf
from unfolded.compiled.gpu.resources import resources

frames = {
    "paper": uf.Frame(uf.FBMC()),
    "wide": uf.Frame(uf.OFDM(1024, 72), 14, "16qam", pilots="scattered"),
    "wide, two streams": uf.Frame(uf.OFDM(1024, 72), 14, "16qam", pilots="scattered", tx=2),
}
found = {}
for name, learnable, capability in json.loads(sys.argv[1]):
    frame = frames[name]
    for kernel, usage in resources(uf.ALS(frame, 1, learnable=learnable), 2 * frame.tx, capability).items():
        found[f"{kernel}, {name}, {learnable}, sm_{capability}"] = {
            "spilled": usage.spilled,
            "registers": usage.registers,
            "shared": usage.shared,
            "target": int(re.search(r"target sm_(\\d+)", usage.ptx)[1]) == capability,
            "other precisions": re.findall(r"tf32|mma|\\.f64|\\.b?f16", usage.ptx),
        }
print(json.dumps(found))
"""


LEARNED_ON = {75: "paper", 80: "wide", 90: "wide, two streams", 120: "paper"}  # the frame, by compute capability


def test_they_build_in_single_precision_and_spill_no_register():
    builds = [(name, False, capability) for name in ("paper", "wide") for capability in LEARNED_ON]
    builds += [(name, True, capability) for capability, name in LEARNED_ON.items()]
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    done = subprocess.run([sys.executable, "-c", BUILD, json.dumps(builds)], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    found = json.loads(done.stdout)
    assert len(found) == 5 * len(builds)
    for kernel, usage in found.items():
        assert usage["target"] and usage["registers"] > 0 and usage["shared"] <= 48 * 1024, kernel
        assert not usage["spilled"] and not usage["other precisions"], kernel
