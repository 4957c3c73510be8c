"""Import paths of earlier releases. Each gives the very module that now does its job."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "compiled.stages": "receivers.depth",
    "cli.benchmark": "cli.verbs.benchmark",
    "cli.config.source": "cli.config.library",
    "cli.config.yaml_files": "cli.config.files",
    "cli.decode": "cli.verbs.decode",
    "cli.decode_frames": "cli.released",
    "cli.decode_input": "cli.builders.recording",
    "cli.decode_report": "cli.released",
    "cli.decode_truth": "cli.released",
    "cli.evaluate": "cli.verbs.evaluate",
    "cli.export": "cli.verbs.export",
    "cli.link": "cli.builders.link",
    "cli.loggers": "cli.verbs.train",
    "cli.plot": "cli.verbs.plot",
    "cli.receivers": "cli.builders.receivers",
    "cli.requeue": "cli.job",
    "cli.rows": "cli.builders.receivers",
    "cli.simulate": "cli.verbs.simulate",
    "cli.targets": "cli.builders.targets",
    "cli.train": "cli.verbs.train",
    "decoding.echoes": "decoding.causes",
    "decoding.sources": "decoding.pipeline",
    "decoding.table": "decoding.results",
    "evaluation.curves": "evaluation.results.curves",
    "evaluation.description": "evaluation.results.description",
    "evaluation.legend": "evaluation.plots.style",
    "evaluation.names": "evaluation.results.names",
    "evaluation.report": "evaluation.plots.report",
    "evaluation.runs": "evaluation.results.runs",
    "evaluation.scales": "evaluation.plots.figures",
    "evaluation.search": "evaluation.plots.charts",
    "evaluation.settings": "evaluation.results.settings",
    "evaluation.style": "evaluation.plots.style",
    "io.recordings.names": "io.recordings.layout",
    "io.recordings.text_tables": "io.recordings.csv_files",
    "layers.adaptive": "layers.network",
    "layers.adaptive.admission": "layers.network.weights",
    "layers.adaptive.blocks": "layers.network.blocks",
    "layers.adaptive.chains": "layers.network.chains",
    "layers.adaptive.correction": "layers.network.reliability",
    "layers.adaptive.delays": "layers.network.delays",
    "layers.adaptive.doppler": "layers.network.doppler",
    "layers.adaptive.estimator": "layers.network.basis",
    "layers.adaptive.fit": "layers.network.fit",
    "layers.adaptive.noise": "layers.network.noise",
    "layers.adaptive.phase": "layers.network.phase",
    "layers.adaptive.posterior": "layers.network.posterior",
    "layers.adaptive.priors": "layers.network.prior",
    "layers.adaptive.reliability": "layers.network.reliability",
    "layers.adaptive.slope": "layers.network.slope",
    "layers.adaptive.subspace": "layers.network.prior",
    "layers.adaptive.taps": "layers.network.taps",
    "layers.adaptive.update": "layers.network.update",
    "layers.cancellation": "layers.detection.cancellation",
    "layers.channel": "layers.one_tap.channel",
    "layers.detector": "layers.detection.plugin",
    "layers.enumeration": "layers.detection.enumeration",
    "layers.equal_gain": "layers.one_tap.equal_gain",
    "layers.exact": "layers.static.fit",
    "layers.factorisation": "layers.one_tap.blind",
    "layers.imbalance": "layers.tracking.imbalance",
    "layers.joint": "layers.detection.joint",
    "layers.lattice": "layers.detection.enumeration",
    "layers.mean_delay": "layers.network.delays",
    "layers.mixture": "layers.static.prior",
    "layers.moving": "layers.time_varying",
    "layers.pilot_estimate": "layers.one_tap.pilots",
    "layers.precoded": "layers.detection.precoded",
    "layers.prior": "layers.static.prior",
    "layers.projection": "layers.detection.projection",
    "layers.reconstruction": "layers.one_tap.symbols",
    "layers.relaxation": "layers.static.fit",
    "layers.still": "layers.static.taps",
    "layers.symbols": "layers.one_tap.symbols",
    "layers.weighting": "layers.one_tap.weighted",
    "link.antennas": "link.channels",
    "link.bands": "link.layout",
    "link.following": "waveforms.learnable",
    "link.profiles": "link.standards",
    "quality.diagnostics": "quality.diagnose",
    "quality.linearity": "quality.diagnose",
    "quality.lost_track": "quality.diagnose",
    "receivers.bounds": "receivers.baselines",
    "receivers.early_exit": "receivers.adaptive.early_exit",
    "receivers.genie": "receivers.baselines.genie",
    "receivers.genie_channel": "receivers.baselines.genie_channel",
    "receivers.lmmse": "receivers.baselines.lmmse",
    "receivers.matched_filter": "receivers.baselines.matched_filter",
    "receivers.one_tap": "layers.one_tap.symbols",
    "receivers.oracle": "receivers.baselines.bounds",
    "receivers.own": "receivers.custom",
    "receivers.rehearsal": "compiled.tunable",
    "receivers.second_opinion": "receivers.adaptive.fallback",
    "receivers.shortcut": "receivers.adaptive.shortcut",
    "receivers.soundings": "receivers.baselines.soundings",
    "receivers.tuned": "compiled",
    "receivers.wiener": "receivers.baselines.wiener",
    "sync.folding": "sync.detector",
    "training.migration": "training.checkpoints",
    "training.storage": "training.checkpoints",
}


def _home(name: str) -> str | None:
    package, _, path = name.partition(".")
    return f"{package}.{MOVED[path]}" if package == __package__ and path in MOVED else None


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _home(name) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(str(_home(module.__name__)))


def moved_from(package: str) -> Callable[[str], ModuleType]:
    """A package's `__getattr__`, for the modules that importing it used to load."""

    def find(name: str) -> ModuleType:
        if _home(f"{package}.{name}") is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return find


sys.meta_path.insert(0, _Redirect())
