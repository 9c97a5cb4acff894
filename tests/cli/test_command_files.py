"""The command's exports, and guesses from other programs' files."""

import json
from pathlib import Path

import pytest

import torch_qpronto as qp
from torch_qpronto.cli import main
from torch_qpronto.plots.figure import StandaloneFigure


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(StandaloneFigure, "png", lambda _: b"")


def command(words):
    return main(words.split())


def test_version(capsys):
    with pytest.raises(SystemExit) as stop:
        command("--version")
    assert (stop.value.code, capsys.readouterr().out) == (0, f"qpronto {qp.__version__}\n")


@pytest.mark.parametrize("source", ["run", "run/solution.qps", "run/pulse.csv"])
def test_export_takes_the_best_pulse_of_a_run(source):
    assert command("run qubit --samples 10 --starts 2 --max-iterations 1 --out run") == 0
    flags = "--format qblox --time-unit 1e-9 --full-scale 8 --names drive"
    assert command(f"export {source} out.json {flags}") == 0
    best = qp.load("run/solution.qps").best().controls[:, 0]
    assert json.loads(Path("out.json").read_text())["drive"]["data"] == (best / 8).tolist()


def test_export_passes_its_flags_on():
    Path("nodes.txt").write_text("0 0.5\n0.3 0.1\n0 0.2\n")
    flags = (
        "--duration 4 --grid nodes --samples 32 --pairs 1,0 --q-sign -1 --bits 8 --full-scale 1 2"
    )
    assert command(f"export nodes.txt got --format zurich {flags}") == 0
    pulse = qp.Pulse.load("nodes.txt", 4, "nodes").resample(32)
    pulse.export("wanted", "zurich", pairs=[(1, 0)], q_sign=-1, bits=8, full_scale=[1, 2])
    assert Path("got").read_text() == Path("wanted").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("export in.csv out --format zurich", "samples=32"),
        ("export in.csv out --format zurich --grid nodes", "--samples N"),
        ("export in.csv in.csv --format openpulse", "own file"),
        ("export in.csv out --format openpulse --pairs 0", "--pairs"),
        ("export . out --format bruker", "solution.qps': No such file"),
        ("run qubit --grid nodes", "--guess"),
    ],
)
def test_mistakes_get_one_line(words, message, capsys):
    Path("in.csv").write_text("t,u0\n0,1\n1,1\n")
    assert command(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("text", "flags"), [("0.25\n0.75\n", ""), ("0 0\n5 0.5\n10 1\n", "--grid nodes")]
)
def test_a_guess_may_be_amplitudes_alone_or_nodes(text, flags, capsys):
    Path("guess.txt").write_text(text)
    assert command(f"run qubit --samples 2 --guess guess.txt {flags} --max-iterations 0") == 0
    assert qp.load("runs/qubit/solution.qps").controls[:, 0].tolist() == pytest.approx([0.25, 0.75])
    assert not capsys.readouterr().err


def test_export_writes_a_devices_whole_gate_or_says_what_it_leaves_out(capsys):
    chip = qp.devices.Chip(
        {"q": qp.devices.Transmon(5.0, -0.25, levels=3)}, drives=[qp.devices.Drive("q", 0.05)]
    )
    problem = chip.gate("SX", 20, 1, line=qp.Line(padding=(0, 4)))
    solution = qp.evaluate(problem, lambda t: [0.012, 0.001])
    solution.save("gate.qps")
    chip.export(solution, "wanted", "openpulse", full_scale=0.1)
    assert command("export gate.qps got --format openpulse --full-scale 0.1") == 0
    assert Path("got").read_text() == Path("wanted").read_text()
    assert "shift_phase" in Path("got").read_text() and "does not" not in capsys.readouterr().out
    assert command("export gate.qps got --format openpulse --names drive") == 0
    said = capsys.readouterr().out
    assert f"Z angles, [{solution.z_angles.item():.8g}]" in said and "padding of 4 " in said
