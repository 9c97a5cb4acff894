"""Reads a chip's files, and plays them on a model that shares no code with the package."""

import itertools
import re
import runpy
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr

from torch_qpronto.devices import Chip, Drive, FluxDrive, Transmon

CNOT, CZ = np.eye(4)[[0, 1, 3, 2]], np.diag([1, 1, 1, -1])


@dataclass
class Sheet:
    modes: dict  # name: (frequency, anharmonicity)
    couplings: dict = field(default_factory=dict)
    tops: dict = field(default_factory=dict)  # the highest frequency, where there is a flux curve
    times: dict = field(default_factory=dict)  # name: (t1, t2)

    def chip(self, *drives, levels=None):
        modes = {
            name: Transmon(
                *own, *self.times.get(name, ()), levels=levels, max_frequency=self.tops.get(name)
            )
            for name, own in self.modes.items()
        }
        return Chip(modes, self.couplings, drives)

    def lowering(self, levels):
        a, one = np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(levels)
        return {k: reduce(np.kron, [a if k == j else one for j in self.modes]) for k in self.modes}

    def hamiltonian(self, levels, frame=0.0):
        a = self.lowering(levels)
        own = [
            (f - frame) * a[k].T @ a[k] + alpha / 2 * a[k].T @ a[k].T @ a[k] @ a[k]
            for k, (f, alpha) in self.modes.items()
        ]
        shared = [g * (a[j].T @ a[k] + a[k].T @ a[j]) for (j, k), g in self.couplings.items()]
        return sum(own + shared)

    def dressed(self, levels, qubits):
        """The qubits' kets as columns, and each one's bits."""
        vectors = np.linalg.eigh(self.hamiltonian(levels)).eigenvectors
        bits = np.array(list(itertools.product((0, 1), repeat=len(qubits))))
        places = bits @ [levels ** list(self.modes)[::-1].index(name) for name in qubits]
        kets = vectors[:, abs(vectors[places]).argmax(1)]
        return kets * np.sign(kets[places, range(len(places))]), bits

    def shift(self, name, flux):
        """Of the frequency, by a flux drive's input."""
        if name not in self.tops:
            return flux
        (idle, alpha), top = self.modes[name], self.tops[name]

        def above_idle(x):
            return (top - alpha) * np.sqrt(abs(np.cos(np.pi * x))) + alpha - idle

        return above_idle(brentq(above_idle, 0, 0.49, xtol=1e-15) + flux)


PAIR = Sheet(
    {"a": (5.114, -0.33), "b": (5.014, -0.33)},
    {("a", "b"): 0.003},
    times={"a": (120e3, 100e3), "b": (90e3, 70e3)},
)
CROSS_RESONANCE = Drive("a", limit=0.08, frequency="b"), Drive("b", limit=0.02)
COUPLED = Sheet(
    {"a": (4.16, -0.22), "b": (4.0, -0.21), "c": (5.45, -0.09)},
    {("a", "c"): 0.0725, ("b", "c"): 0.0715, ("a", "b"): 0.005},
    {"c": 6.7},
)
FLUXES = FluxDrive("c"), FluxDrive("b")


@dataclass
class Frame:
    mode: str
    frequency: float  # in GHz, and zero for flux
    wave: np.ndarray | None = None  # in GHz or flux quanta, with the delays as zeros
    shift: float = 0.0


def stated(text):
    """The sample time in ns, and each channel's value at full output."""
    step = 1e9 * float(re.search(r"samples of (\S+) s", text)[1])
    return step, [float(scale) for scale in re.findall(r"full output at ([-+.e\d]*\d)", text)]


def read_openpulse(path):
    openpulse = pytest.importorskip("openpulse")
    ast, text = openpulse.ast, path.read_text(encoding="utf-8")

    def number(node):
        if isinstance(node, ast.BinaryExpression):
            return number(node.lhs) + {"+": 1, "-": -1}[node.op.name] * number(node.rhs)
        if isinstance(node, ast.UnaryExpression):
            return -number(node.expression)
        return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)

    (step, scales), (_, cal, defcal, _) = stated(text), openpulse.parse(text).statements
    declared = {each.identifier.name: each.init_expression for each in cal.body}
    frames = {
        name: Frame(call.arguments[0].name.split("_")[0], number(call.arguments[1]) / 1e9, [])
        for name, call in declared.items()
        if isinstance(call, ast.FunctionCall)
    }
    for statement in defcal.body:
        if isinstance(statement, ast.DelayInstruction):
            for each in statement.qubits:
                frames[each.name].wave += [0] * round(statement.duration.value / step)
        elif isinstance(statement, ast.ExpressionStatement):
            call = statement.expression
            frame, argument = frames[call.arguments[0].name], call.arguments[1]
            if call.name.name == "shift_phase":
                frame.shift += number(argument)
            else:
                scale = scales.pop(0)
                frame.wave += [scale * number(value) for value in declared[argument.name].values]
    length = max(len(frame.wave) for frame in frames.values())
    for frame in frames.values():
        frame.wave = np.pad(frame.wave, (0, length - len(frame.wave)))
    return step, list(frames.values())


def read_qua(path):
    """From the messages that qm-qua would send. Nothing here makes a connection."""
    qua = pytest.importorskip("qm.qua")
    from qm import QuantumMachinesManager
    from qm.program._qua_config_schema import load_config

    (step, scales), names = stated(path.read_text(encoding="utf-8")), runpy.run_path(str(path))
    config, frames = names["config"], {}
    QuantumMachinesManager.set_capabilities_offline()
    load_config(config)
    with qua.program() as program:
        names["play_gate"]()
    for name, element in config["elements"].items():
        lo = element.get("mixInputs", {}).get("lo_frequency", 0)
        frequency = (lo + element.get("intermediate_frequency", 0)) / 1e9
        frames[name] = Frame(name.split("_")[0], frequency)
    for statement in program.qua_program.script.body.statements:
        if statement.HasField("play"):
            name = statement.play.qe.name
            pulse = config["pulses"][
                config["elements"][name]["operations"][statement.play.namedPulse.name]
            ]
            volts = [config["waveforms"][wave]["samples"] for wave in pulse["waveforms"].values()]
            assert len(volts[0]) * step == pytest.approx(pulse["length"])
            assert abs(np.array(volts)).max() < 0.5
            frames[name].wave = (
                scales.pop(0) / (0.5 - 2**-16) * ([1, 1j][: len(volts)] @ np.array(volts))
            )
        elif statement.HasField("zRotation"):
            turn = statement.zRotation
            frames[turn.qe.name].shift += 2 * np.pi * float(turn.value.literal.value)
    silence = 0 * next(iter(frames.values())).wave
    for frame in frames.values():
        frame.wave = silence if frame.wave is None else frame.wave
    return step, list(frames.values())


READERS = {"openpulse": read_openpulse, "qua": read_qua}


def played(sheet, step, frames, qubits, levels, parts=1, sigma=None, times=1):
    """The gate on the qubits, in the frames that the file leaves, with samples in `parts`."""
    a, origin = sheet.lowering(levels), next(f.frequency for f in frames if f.frequency)
    kets, bits = sheet.dressed(levels, qubits)
    if not any(frame.frequency and frame.wave.any() for frame in frames):  # quanta are conserved
        kept = np.diag(sum(each.T @ each for each in a.values())) < len(qubits) + 0.5
    else:
        kept = np.ones(len(kets), bool)
    count = len(frames[0].wave)
    middles = (np.arange(count * parts) + 0.5) * step / parts
    if sigma is None:
        line = np.eye(count).repeat(parts, 0)
    else:
        line = -np.diff(ndtr((middles[:, None] - step * np.arange(count + 1)) / sigma), axis=1)
    states, kets, cut = kets[kept] + 0j, kets[kept], np.ix_(kept, kept)
    for repeat in range(times):
        h = sheet.hamiltonian(levels, origin)[cut] + np.zeros((len(middles), 1, 1), complex)
        for frame in frames:
            signal, own = line @ frame.wave, a[frame.mode]
            if frame.frequency:
                phases = 2 * np.pi * (frame.frequency - origin) * (middles + repeat * count * step)
                half = (signal * np.exp(1j * (phases + repeat * frame.shift)) / 2)[:, None, None]
                h += half * own[cut] + half.conj() * own.T[cut]
            else:
                h += sheet.shift(frame.mode, signal.real)[:, None, None] * (own.T @ own)[cut]
        for propagator in expm(-2j * np.pi * step / parts * h):
            states = propagator @ states
    # A qubit's own frame is the one on its port that has the nearest frequency.
    own = [
        min((f for f in frames if f.mode == q), key=lambda f: abs(f.frequency - sheet.modes[q][0]))
        for q in qubits
    ]
    angles = [times * (2 * np.pi * (f.frequency - origin) * count * step + f.shift) for f in own]
    return np.exp(1j * bits @ angles)[:, None] * (kets.T @ states)


def infidelity(gate, wanted):
    return 1 - abs(np.trace(wanted.conj().T @ gate) / len(gate)) ** 2
