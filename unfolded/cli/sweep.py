"""How a sweep ends: one table of all its jobs, and its plots."""

from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.atomic import writing
from unfolded.cli.config.limits import check_sweep
from unfolded.cli.failures import errors_as_one_line
from unfolded.errors import UnfoldedError

TRIAL, SEARCH = "trial.csv", "search"


class Summary(Callback):
    """Hydra calls this around the sweeps of `evaluate` and `train`. It imports nothing heavy until then."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        with errors_as_one_line("VERB"):
            if _tries_all(config.hydra):
                typed: Any = OmegaConf.to_container(config.hydra.overrides.task)
                check_sweep([*(f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()), *typed])
            self.folder = Path(str(config.hydra.sweep.dir))
        numbered = "'${hydra.job.num}'" in repr(config.hydra.sweep)
        self.records = "*/config.yaml" if numbered else "*/**/config.yaml"
        self.earlier = self._jobs()  # an earlier, longer sweep may have left its jobs here

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **_: Any) -> None:
        """A launcher may call this in another process, so what a trial found goes through a file."""
        hydra = job_return.hydra_cfg.hydra if job_return.hydra_cfg else None
        if hydra is None or hydra.mode != RunMode.MULTIRUN or job_return.status != JobStatus.COMPLETED:
            return
        if _searches(config.verb, hydra) and isinstance(job_return.return_value, float):
            from unfolded.evaluation.results.description import flattened
            from unfolded.io.results import write_table
            from unfolded.launch import external_rank

            words = OverridesParser.create().parse_overrides(list(job_return.overrides or ()))
            settings = flattened("", {word.key_or_group: word.value() for word in words})
            if not external_rank():
                with errors_as_one_line(config.verb):
                    table = Path(hydra.runtime.output_dir) / TRIAL
                    write_table(table, [settings | {"objective": job_return.return_value}])

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from unfolded.launch import external_rank

        jobs = [job for job, written in self._jobs().items() if self.earlier.get(job) != written]
        if config.verb not in ("evaluate", "train") or external_rank():
            return
        with errors_as_one_line(config.verb), writing(self.folder):
            searches = _searches(config.verb, config.hydra)
            if config.verb == "evaluate":
                _merge(self.folder, jobs, config, plots=not searches)
            if searches:
                _sum_up_search(self.folder, jobs, "Validation loss" if config.verb == "train" else "Objective")

    def _jobs(self) -> dict[str, int]:
        """Each job's folder, and when it last saved its config."""
        records = [path for path in self.folder.glob(self.records) if path.is_file()]
        found = {path.parent.relative_to(self.folder).as_posix(): path.stat().st_mtime_ns for path in records}
        return dict(sorted(found.items(), key=lambda job: (len(job[0]) * job[0].isdigit(), job[0])))


def _searches(verb: str, hydra: DictConfig) -> bool:
    """Whether the sweep is a hyperparameter search, whose result is the objective of each trial."""
    return verb == "train" or not _tries_all(hydra)


def _tries_all(hydra: DictConfig) -> bool:
    return bool(hydra.sweeper._target_.endswith("BasicSweeper"))


def _merge(folder: Path, jobs: list[str], config: DictConfig, plots: bool) -> None:
    from unfolded.cli.table import format_rows
    from unfolded.cli.verbs import evaluate
    from unfolded.evaluation.results.curves import choose_x, swept
    from unfolded.evaluation.results.runs import TABLE, is_merged, load_results
    from unfolded.io.results import write_table

    finished, table = [job for job in jobs if (folder / job / TABLE).is_file()], folder / TABLE
    rows = [{"job": job} | row for job in finished for row in load_results(folder / job)]
    if not rows:
        return
    if table.exists() and not is_merged(table) and not config.overwrite:
        raise UnfoldedError(f"{table} is a single run's, and stays: `unfolded plot` can draw the jobs beside it")
    write_table(table, [{key: value for key, value in row.items() if key != "run"} for row in rows])
    level = "snr_db" if config.ebno_db is None else "ebno_db"
    print(f"\nAll {len(finished)} jobs:\n{format_rows(rows, level, ['job', *swept(rows)])}")
    if plots:
        evaluate.write_plots(rows, choose_x(rows), folder)
    print(f"wrote {table}" + " and the plots beside it" * plots)


def _read_trial(path: Path) -> dict[str, Any]:
    """A trial's overrides and objective. Values are as on the command line, so snr_db may be a list."""
    from unfolded.io.results import parse_setting, read_table

    (row,) = read_table(path, lambda _, text: parse_setting(text))
    return row


def _sum_up_search(folder: Path, jobs: list[str], objective: str) -> None:
    from unfolded.evaluation.plots.charts import plot_search, searched
    from unfolded.io.results import save_figure, write_table

    finished = [job for job in jobs if (folder / job / TRIAL).is_file()]
    trials = [{"job": job} | _read_trial(folder / job / TRIAL) for job in finished]
    if keys := searched(trials):
        rows = [{key: trial.get(key) for key in ("job", *keys, "objective")} for trial in trials]
        write_table(folder / f"{SEARCH}.csv", rows)
        save_figure(plot_search(rows, objective), folder / SEARCH)
        print(f"wrote {folder / SEARCH}.csv and the plot beside it")
