"""A chip's spectrum against scqubits, and the constants that no chip has."""

import numpy as np
import pytest
import torch
from lab import COUPLED, FLUXES, PAIR, Sheet

import torch_qpronto as qp
from torch_qpronto.devices import Chip, Coupler, Drive, FluxDrive, Fluxonium, Resonator, Transmon


@pytest.mark.parametrize(
    ("ej", "ec", "el", "flux"),
    [(4, 1, 1, 0.5), (8.9, 2.5, 0.5, 0.33), (3.395, 0.479, 0.132, 0.5), (5.5, 0.8, 0.3, 0.0)],
)
def test_a_fluxoniums_levels_agree_with_scqubits(ej, ec, el, flux):
    scq = pytest.importorskip("scqubits")
    energies = scq.Fluxonium(EJ=ej, EC=ec, EL=el, flux=flux, cutoff=200).eigenvals(4)
    ours = Fluxonium(ej, ec, el, flux).energies(4)
    np.testing.assert_allclose(ours, energies - energies[0], rtol=0, atol=1e-8)


def assert_same_spectrum(chip, space, tolerance):
    space.generate_lookup()

    def energy(*levels):
        return space.energy_by_bare_index(
            (*levels, *[0] * (len(chip.modes) - 2)), subtract_ground=True
        )

    ours = [chip.frequencies["a"], chip.frequencies["b"], chip.zz("a", "b")]
    theirs = [energy(1, 0), energy(0, 1), energy(1, 1) - energy(1, 0) - energy(0, 1)]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
    assert float(chip.energy({"a": 2})) == pytest.approx(energy(2, 0), abs=tolerance)


@pytest.mark.parametrize("sheet", [PAIR, COUPLED])
def test_dressed_frequencies_and_zz_agree_with_scqubits(sheet):
    scq = pytest.importorskip("scqubits")
    modes = {
        name: scq.KerrOscillator(f, -alpha / 2, truncated_dim=4)
        for name, (f, alpha) in sheet.modes.items()
    }
    space = scq.HilbertSpace(list(modes.values()))
    for (j, k), g in sheet.couplings.items():
        raising, lowering = modes[j].creation_operator, modes[k].annihilation_operator
        space.add_interaction(g=g, op1=raising, op2=lowering, add_hc=True)
    assert_same_spectrum(sheet.chip(), space, 1e-9)


def test_coupled_fluxoniums_agree_with_scqubits():
    scq = pytest.importorskip("scqubits")
    sheets = {"a": (4.0, 1.0, 1.0, 0.5), "b": (4.5, 0.9, 0.8, 0.45)}
    qubits = [scq.Fluxonium(*own, cutoff=110, truncated_dim=12) for own in sheets.values()]
    sizes = [abs(each.matrixelement_table("n_operator", evals_count=2)[0, 1]) for each in qubits]
    space = scq.HilbertSpace(qubits)
    space.add_interaction(
        g=0.002 / np.prod(sizes), op1=qubits[0].n_operator, op2=qubits[1].n_operator
    )
    chip = Chip({name: Fluxonium(*own) for name, own in sheets.items()}, {("a", "b"): 0.002})
    assert_same_spectrum(chip, space, 1e-6)


def test_degenerate_levels_have_finite_gradients():
    coupling = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    modes = {
        "q": Transmon(5.0, -0.2),
        "r": Resonator(7.0),
        "s": Resonator(6.0),
        "t": Resonator(6.0),
    }
    Chip(modes, {("q", "r"): coupling}).frequencies["q"].backward()
    assert float(coupling.grad) == pytest.approx(-0.05 / np.hypot(1, 0.05), rel=1e-9)


def test_gates_leave_out_couplers_and_resonators():
    qubits = {"a": Transmon(4.16, -0.22), "b": Transmon(4.0, -0.21)}
    others = {"r": Resonator(7.0), "c": Coupler(5.45, -0.09)}
    named = Chip(others | qubits, COUPLED.couplings, [FluxDrive("c")]).gate("CZ", 40, 1)
    assert [named.level_names[i] for i in named.target.subspace.indices][-1] == "0011"
    found = COUPLED.chip(*FLUXES).gate("CZ", 40, 1)
    assert [found.level_names[i] for i in found.target.subspace.indices][-1] == "110"


def pair(**changes):
    return Sheet(PAIR.modes | changes, PAIR.couplings).chip(Drive("a"))


ONE = {"q": Transmon(5, -0.3)}
MISTAKES = {
    "frequency is 5.114e.09": lambda: Transmon(5.114e9, -0.33),
    "frequency is 5114": lambda: Transmon([5.1, 5114], -0.33),
    "frequency is 5200": lambda: Transmon(qp.Range(5.1, 5200), -0.33),
    "anharmonicity is -330": lambda: Transmon(5.114, -330),
    "anharmonicity is 0.33": lambda: Transmon(5.114, 0.33),
    "over a third": lambda: Transmon(0.1, -0.33),
    "t1 is 0.00012": lambda: Transmon(5, -0.3, t1=120e-6),
    "t2 is 250000.*2·T1": lambda: Transmon(5, -0.3, t1=120e3, t2=250e3),
    "T2 cannot exceed": lambda: Transmon(5, -0.3, t1=qp.Range(4e4, 9e4), t2=1e5),
    "not on its flux curve": lambda: Transmon(5, -0.3, max_frequency=4.9),
    "max_frequency too": lambda: Transmon(5, -0.3, asymmetry=0.5),
    "do not broadcast": lambda: Transmon([5, 5.1], [-0.3] * 3),
    "ej is 4e.09": lambda: Fluxonium(4e9, 1, 1),
    "flux is 3.14": lambda: Fluxonium(4, 1, 1, np.pi),
    "limit is 80": lambda: Drive("q", limit=80),
    "cannot be a Range": lambda: Drive("q", frequency=qp.Range(5, 5.1)),
    "around zero": lambda: FluxDrive("q", (0.1, 0.4)),
    "coupling of .'a', 'b'. is 3": lambda: Sheet(PAIR.modes, {("a", "b"): 3}).chip(),
    "both orders": lambda: Sheet(PAIR.modes, {("a", "b"): 0.003, ("b", "a"): 0.003}).chip(),
    "couplings must be one of": lambda: Chip(ONE, {("q", "p"): 0.003}),
    "mode must be one of": lambda: Chip(ONE, drives=[Drive("p")]),
    "modes must be a dict": lambda: Chip([Transmon(5, -0.3)]),
    r"\|10⟩ .* cannot be labelled": lambda: pair(b=(5.114, -0.33)),
    r"\|11⟩ .* cannot be labelled.*\|20⟩": lambda: pair(b=(4.784, -0.33)).gate("CZ", 100, 1),
    "no drives": lambda: Chip(ONE).gate("X", 20, 1),
    "duration is 2e-07": lambda: pair().gate("CZ", 200e-9, 2),
    "sample_rate is 2e.09": lambda: pair().gate("CZ", 200, 2e9),
    "whole samples.*duration=200.5": lambda: pair().gate("CZ", 200.2, 2),
    "Did you mean 'CNOT'": lambda: pair().gate("CNOTT", 200, 2),
    "on=": lambda: pair().gate("X", 20, 2),
    "twice": lambda: pair().gate("CZ", 20, 2, on=("a", "a")),
    "Did you mean 'costs'": lambda: pair().gate("CZ", 20, 2, cost=[]),
    "decay=True needs": lambda: pair().gate("CZ", 20, 2, decay=True),
    "combine must be": lambda: pair().gate("CZ", 20, 2, combine="max"),
    "q.t1 is 120 ns": lambda: Chip({"q": Transmon(5, -0.3, 120)}, {}, [Drive("q")]).gate(
        "X", 200, 1
    ),
    "q.t1 is 150 ns": lambda: Chip({"q": Transmon(5, -0.3, 150)}, {}, [Drive("q")]).gate(
        "X", 20, 1
    ),
    "without 2π": lambda: Transmon(2 * np.pi * 5, 2 * np.pi * -0.3),
    "frequency=31.4.*octave": lambda: Chip(ONE, drives=[Drive("q", frequency=[5, 31.4])]),
    "frequency=0.1.*lab's frame": lambda: Chip(ONE, drives=[Drive("q", frequency=0.1)]),
    "over 2000 states": lambda: PAIR.chip(Drive("a"), levels=10**6).gate("CZ", 20, 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
