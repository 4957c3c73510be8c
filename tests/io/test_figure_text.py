"""Names and labels show as typed, and the maths of axes and of the user's own text is still set."""

import ast
import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_svg import RendererSVG

import unfolded as uf
from tests.cli.decoding import run
from tests.evaluation.plots.test_plots import row, rows_of
from unfolded.evaluation.plots import add_legend, draw, new_figure, plot
from unfolded.evaluation.plots.charts import plot_papr, plot_search
from unfolded.io.figure_text import as_typed
from unfolded.io.results import read_results, save_figure

NAMES = ["a$_$b", "$5 or $6", r"c\$d\e", "_mine", "_$x$", "@home", "me@home"]


@pytest.fixture
def drawn(monkeypatch):
    """Gives the lines that reach the renderer as text, and those that reach it as maths."""
    seen = {False: set(), True: set()}
    monkeypatch.setattr(RendererSVG, "draw_text", lambda *given, ismath, mtext: seen[ismath].add(given[4]))

    def render(figure=None):
        if figure is not None:
            figure.savefig(io.BytesIO(), format="svg")
        return seen[False], seen[True]

    return render


@pytest.mark.parametrize("x", ["snr_db", "receiver"])
def test_legends_ticks_titles_and_axes(drawn, x):
    rows = [own for own in rows_of(NAMES) if x == "snr_db" or own["snr_db"]]
    text, maths = drawn(plot(rows, ["ber"], "$t^$", x, labels={"ber": "$y^$", x: "$x^$"}))
    assert text >= {*NAMES, "$t^$", "$x^$", "$y^$"} and not maths


@pytest.mark.parametrize(("receivers", "channels"), [(3, 4), (7, 2)], ids=["factored", "panels"])
def test_names_of_links(drawn, receivers, channels):
    links = ["_l$_$", "$l$", r"\$l", "_l"][:channels]
    text, maths = drawn(
        plot([own | {"channel": link} for own in rows_of(NAMES[:receivers]) for link in links], ["ber"])
    )
    assert text >= {*NAMES[:receivers], *links} and not maths


def test_a_long_name_with_dollars_stays_within_the_column():
    name = "costs $5 or $6 " + "and some more words " * 5
    figure = plot(rows_of([name]), ["ber"], name)
    figure.draw_without_rendering()
    assert all(part.get_window_extent().width < figure.bbox.width for part in (*figure.legends, *figure.texts))


def test_log_ticks_keep_their_maths_in_every_format(drawn, tmp_path):
    figure = new_figure()
    axes = figure.subplots()
    axes.semilogy(NAMES[:2], [1e-3, 1])
    axes.annotate("$n^$", (0, 0.1))
    figure.axes[0].get_yticklabels()
    save_figure(as_typed(figure), tmp_path / "a")
    text, maths = drawn()
    assert text == {*NAMES[:2], "$n^$"} and r"$\mathdefault{10^{-3}}$" in maths


def test_the_papr_and_a_search(drawn):
    text, _ = drawn(plot_papr({name: np.arange(100.0) for name in NAMES}))
    assert text >= {*NAMES}
    text.clear()
    drawn(plot_search([{"job": "$j^$", "$k^$": name, "objective": 1.0} for name in NAMES]))
    assert text >= {*NAMES, "$k^$", "Lowest: job $j^$"}


@pytest.mark.parametrize("legend", [add_legend, lambda figure: figure.axes[0].legend()], ids=["ours", "matplotlib's"])
def test_own_axes_keep_their_maths(drawn, legend):
    figure = new_figure("page")
    axes = figure.subplots()
    axes.set_title("$t$")
    axes.plot([0, 5], [0.1, 0.1], label="$own$")
    draw(axes, rows_of([*NAMES, "renamed"]), "ber")
    axes.lines[-1].set_label("$new$")
    axes.set_xlabel("$E_b/N_0$")
    legend(figure)
    text, maths = drawn(figure)
    assert {line.strip() for line in text} >= {*NAMES} and maths == {"$t$", "$own$", "$new$", "$E_b/N_0$"}


def test_maths_on_request(drawn):
    _, maths = drawn(plot([row()], ["ber"], "$t$", labels={"informed": r"_$\alpha$", "ber": "$P_b$"}, mathtext=True))
    assert maths == {"$t$", r"_$\alpha$", "$P_b$"}


def test_the_commands(drawn, tmp_path, monkeypatch, unsaved_figures):
    monkeypatch.chdir(tmp_path)
    channel = "channel=custom channel.delays_ns=[0] channel.powers_db=[0] \"channel.name='=a$_$b'\""
    run(f"evaluate waveform=ofdm frame.symbols=6 frames=2 snr_db=[0,5] receivers=[training] {channel} out=a")
    run("plot input=a y=ber formats=[svg] \"labels={training:'_mine'}\" \"xlabel='$x^$'\" out=p")
    text, maths = drawn()
    assert text >= {"_mine", "$x^$", "OFDM, =a$_$b, 1×2, QPSK"} and not maths
    assert read_results("p/points.csv")[0]["channel"] == "=a$_$b" and ",'=a$_$b," in Path("p/points.csv").read_text()
    run("plot input=a y=ber formats=[svg] \"labels={training:'$a$'}\" title=t mathtext=true out=m")
    assert maths == {"$a$"}


def test_a_receiver_of_a_config_file_may_have_an_at_sign(tmp_path, monkeypatch, unsaved_figures):
    monkeypatch.chdir(tmp_path)
    Path("c/receiver").mkdir(parents=True)
    Path("c/receiver/me@home.yaml").write_text("preset: informed")
    Path("c/receiver/mine.yaml").write_text("preset: training\nname: '@mine'")
    run("evaluate --config-dir c waveform=ofdm frames=1 snr_db=0 receiver=mine \"receivers=['me@home']\" out=a")
    assert [own["receiver"] for own in read_results("a/results.csv")] == ["me@home", "@mine"]


def test_every_function_that_makes_a_figure_shows_its_text_as_typed():
    calls = {
        (path.stem, node.name): {
            getattr(call.func, "id", None) for call in ast.walk(node) if isinstance(call, ast.Call)
        }
        for path in Path(uf.__file__).parent.rglob("*.py")
        if "Figure" in (source := path.read_text("utf-8")) or "new_figure" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef)
    }
    makers = {name for name, called in calls.items() if called & {"Figure", "new_figure"}}
    assert ("history", "plot_training") in makers and not {name for name in makers if "as_typed" not in calls[name]}
