"""`unfolded plot`, the end of a sweep, and checkpoints side by side."""

import shutil
from pathlib import Path

import matplotlib.image
import pytest
import torch
import yaml

import unfolded as uf
from tests.cli.decoding import refusal, run
from unfolded.cli.verbs import evaluate, plot
from unfolded.evaluation import load_results
from unfolded.io.results import read_results, write_table

TINY = "waveform.subcarriers=8 frame.symbols=20 frames=4 progress=false"
STORED = Path(__file__).parents[2] / "stored" / "version1"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluate, "write_plots", lambda rows, x, out: (out / f"against_{x}").touch())
        run(f"evaluate -m {TINY} rx=1,4 channel=peda,vehb receivers=[training,informed] snr_db=0 out={folder}")
    return folder


@pytest.fixture
def curves(plotless_folder, monkeypatch):
    """Runs `plot`, and gives the x values of each curve of its BER."""
    figures = {}
    monkeypatch.setattr(plot, "save_figure", lambda figure, stem, _: figures.update({stem.name: figure}))

    def draw(keys):
        run(f"plot {keys} y=ber out=figures")
        draw.axes = figures["ber"].axes[0]
        return {line.get_label(): list(line.get_xdata()) for line in draw.axes.lines}

    return draw


def test_a_sweep_ends_with_one_table_and_its_plots(sweep):
    rows = read_results(sweep / "results.csv")
    assert [(row["job"], row["rx"]) for row in rows[::2]] == [("0", 1), ("1", 1), ("2", 4), ("3", 4)]
    assert rows[-1]["ber"] == read_results(sweep / "3" / "results.csv")[-1]["ber"]
    assert (sweep / "against_rx").exists() and len(load_results(sweep, sweep / "0")) == 8


def test_figures_are_written_at_a_columns_width(sweep, tmp_path, capsys):
    run(f"plot input={sweep} x=rx y=nmse_median out={tmp_path}")
    assert matplotlib.image.imread(tmp_path / "nmse_median.png").shape[1] == 3.5 * 300
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "nmse_median.pdf").read_bytes()
    assert 'width="252pt"' in (tmp_path / "nmse_median.svg").read_text()
    assert len(read_results(tmp_path / "points.csv")) == 8
    assert "overwrite=true" in refusal(f"plot input={sweep} y=nmse_median out={tmp_path}", capsys)


def test_curves_are_told_apart_chosen_and_named(sweep, curves):
    names = [f"{name}, {channel}" for channel in ("PedA", "VehB") for name in ("Pilots only", "Informed ALS")]
    assert curves(f"input={sweep} x=rx") == {name: [1, 4] for name in names}
    keys = "where={receiver:informed} \"labels={informed:Ours,vehb:'A long channel',rx:Antennas}\""
    assert list(curves(f"input={sweep} {keys}")) == ["Ours, PedA", "Ours, A long channel"]
    assert curves.axes.get_xlabel() == "Antennas"
    assert list(curves(f"input=[{sweep}/0,{sweep}/2] labels=[a,b] ylim=[1e-3,1]")) == ["a", "b"]
    assert len(curves(f"input={sweep} x=channel")) == 4
    assert [tick.get_text() for tick in curves.axes.get_xticklabels()] == ["PedA", "VehB"]


def test_unlike_runs_are_joined_only_on_request(sweep, curves, capsys):
    keys = f"input=[{sweep}/0,{sweep}/3] x=rx"
    assert "also differ in channel" in refusal(f"plot {keys}", capsys)
    assert curves(f"{keys} ignore=channel") == {"Pilots only": [1, 4], "Informed ALS": [1, 4]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("input=null", "set input"),
        ("input=absent", "there is no absent"),
        ("input=.", "no results.csv"),
        ("x=antenas", "choose one of channel, receiver, rx"),
        ("x=snr_db", "snr_db is the same"),
        ("y=bre", "unknown measure"),
        ("y=bler", "none of the results has bler"),
        ("where={rx:3}", "choose from 1, 4"),
        ("labels=[a]", "1 labels for 4 curves"),
        ("\"title='$a^$'\" mathtext=true", "between two $ signs"),
        ("ylim=[0,1]", "above zero"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(sweep, plotless_folder, capsys, keys, message):
    assert message in refusal(f"plot input={sweep} {keys}", capsys) and not list(Path().iterdir())


def test_a_folder_of_the_first_release_joins_like_runs_only(sweep, curves):
    shutil.copytree(STORED / "evaluate", "old")
    assert curves(f"input=[old,{sweep}/0,{sweep}/2] where={{receiver:informed}}") == {"Informed ALS": [1, 2, 4]}
    config = yaml.safe_load(Path("old/config.yaml").read_text())
    config["receiver"]["iterations"] = 3
    Path("old/config.yaml").write_text(yaml.dump(config))
    assert curves(f"input=[old,{sweep}/0,{sweep}/2] where={{receiver:informed}}") == {
        "Informed ALS, depth 3": [2],
        "Informed ALS, depth 20": [1, 4],
    }
    Path("old/config.yaml").unlink()
    assert len(curves(f"input=[old,{sweep}/0,{sweep}/2] where={{receiver:informed}}")) == 2


def test_an_old_run_that_was_resumed_is_one_curve(curves):
    shutil.copytree(STORED / "evaluate", "old")
    run(f"evaluate {TINY} receivers=[informed] snr_db=[0,5] resume=true out=old")
    assert curves("input=old") == {"Informed ALS": [0, 5]}


def test_a_shorter_sweep_leaves_out_the_jobs_of_an_earlier_one(sweep, plotless_folder):
    shutil.copytree(sweep, "again")
    run(f"evaluate -m {TINY} rx=3,5 receivers=[training] snr_db=0 overwrite=true out=again")
    assert [row["rx"] for row in load_results("again")] == [3, 5]


def test_the_same_results_in_one_file_or_another_draw_alike(sweep, curves):
    write_table(Path("merged.csv"), read_results(sweep / "results.csv"))
    assert curves("input=merged.csv") == curves(f"input={sweep}")


def test_columns_whose_names_make_no_file_names_get_a_figure_each(sweep, plotless_folder):
    names = ["../Mbit/s", "...Mbit s", "-x" * 200]
    write_table(Path("own.csv"), [row | dict.fromkeys(names, 1.5) for row in read_results(sweep / "results.csv")])
    run(f'plot input=own.csv "y={names}" formats=[svg] out=own')
    assert {path.stem for path in Path("own").glob("*.svg")} == {"___mbit_s", "___mbit_s_", "_x" + "-x" * 29}


def test_checkpoints_of_one_receiver_share_a_run(curves, capsys):
    frame = uf.Frame(uf.FBMC(8), 20)
    for name, depth in (("shallow", 1), ("deep", 3)):
        receiver = uf.make_receiver("unfolded", frame, iterations=depth)
        torch.nn.init.normal_(next(receiver.parameters()))
        uf.save_weights(receiver, f"{name}/receiver.safetensors", **{"receiver_name": "unfolded"} if depth > 1 else {})
    files = "shallow/receiver.safetensors,deep/receiver.safetensors"
    run(f"evaluate {TINY} receivers=[informed,unfolded] weights=[{files},untrained] snr_db=[0,5] out=both")
    rows = {row["receiver"]: row for row in read_results("both/results.csv")}
    assert set(rows) == {"informed", "unfolded@shallow", "unfolded@deep", "unfolded@untrained"}
    run(f"evaluate -m {TINY} receivers=[unfolded] weights={files},untrained snr_db=5 out=each")
    for alone, name in zip(load_results("each"), ("shallow", "deep", "untrained"), strict=True):
        assert all(rows[f"unfolded@{name}"][key] == alone[key] for key in ("nmse_db", "weights", "iterations"))
    assert list(curves("input=both labels={deep:Ours}"))[:2] == ["Informed ALS", "Unfolded, Ours, depth 3"]
    assert "sweep over them" in refusal(f"train {TINY.replace('frames=4', '')} weights=[{files}]", capsys)


def test_the_objective_is_the_mean_of_the_table(plotless_folder, monkeypatch):
    found, verb = [], evaluate.run
    monkeypatch.setattr(evaluate, "run", lambda config: found.append(verb(config)))
    for name, keys in (("ber", ""), ("nmse_db", "objective=nmse")):
        run(f"evaluate {TINY} receivers=[informed] snr_db=[0,5] {keys} out={name}")
        assert found[-1] == pytest.approx(sum(row[name] for row in read_results(f"{name}/results.csv")) / 2)
