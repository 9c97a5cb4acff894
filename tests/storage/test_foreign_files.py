"""Pulses that other programs wrote: other times, no times, NMR shapes and telling headers."""

import warnings

import numpy as np
import pytest

import torch_qpronto as qp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*plain torch")
X = np.array([[0, 1], [1, 0]])
BRUKER = """##TITLE= /opt/topspin/wave/user/2 lobes, 90°
##JCAMP-DX= 5.00 $$ Bruker JCAMP library
##DATA TYPE= Shape Data
##$SHAPE_PARAMETERS= Type: Sinc ; Cycles 3
##MAXX= 1.000000E02
##NPOINTS= 3
##XYPOINTS= (XY..XY)
5.000000E01, 0.000000E00
1.000000E02, 9.000000E01 $$ the peak
2.500000E01, 1.800000E02
##END=
"""
VARIAN = "# TYPE selective\n# MODULATION amplitude\n0.0 511.5 1.0\n90 1023 1.0\n180 255.75 1.0\n"
SHAPE = np.array([[0.5, 0], [0, 1], [-0.25, 0]])


@pytest.fixture
def load(tmp_path):
    def written_and_read(text, *arguments, name="pulse.txt", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return qp.Pulse.load(tmp_path / name, *arguments, **options)

    return written_and_read


def pi_pulse(times, layout="{!r}"):
    """Of area π/2 on [0, 5]."""
    values = np.pi / 5 * np.sin(np.pi * times / 5) ** 2
    rows = zip(times.tolist(), values.tolist(), strict=True)
    return "".join(f"{layout.format(t)} {u!r}\n" for t, u in rows)


def flip(samples=100):
    return qp.Problem(qp.System(0 * X, [X]), qp.Gate(X), 5.0, samples=samples)


@pytest.mark.parametrize("samples", [100, None])
def test_nodes_give_the_gate_that_their_writer_meant(load, samples):
    pulse = load(pi_pulse(np.linspace(0, 5, 101)), grid="nodes")
    assert pulse.smooth and pulse.duration == 5
    assert qp.evaluate(flip(samples), pulse).infidelity < 1e-8


def test_nodes_that_are_read_as_edges_are_not_scored(load):
    pulse = load(pi_pulse(np.linspace(0, 5, 101)))
    assert pulse.duration == 5.05
    with pytest.raises(ValueError, match="grid='nodes'"):
        qp.evaluate(flip(), pulse)
    with pytest.warns(UserWarning, match="grid='nodes'") as caught:
        qp.solve(flip(), pulse, max_iterations=0)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("layout", ["{!r}", "{:.4f}"])
def test_middles(load, layout):
    pulse = load(pi_pulse((np.arange(60) + 0.5) / 12, layout), grid="middles")
    assert not pulse.smooth and pulse.duration.item() == pytest.approx(5, rel=1e-12)
    assert qp.evaluate(flip(60), pulse).infidelity < 1e-12


AMPLITUDES = {
    "0.5\n0\n-2\n": [[0.5], [0], [-2]],
    "1\n2\n3\n": [[1], [2], [3]],
    "Run 7\namplitude\n0.5\n0\n-2\n": [[0.5], [0], [-2]],
    "0 1\n0.5 2\n0 3\n": [[0, 1], [0.5, 2], [0, 3]],
    "I;Q\n0,5;1\n0,25;2\n": [[0.5, 1], [0.25, 2]],
    "u1,u0\n0,5\n1,6\n2,7\n": [[5, 0], [6, 1], [7, 2]],
    "Q,I\nV,V\n0,5\n1,6\n2,7\n": [[5, 0], [6, 1], [7, 2]],
    "Q,I\narb,arb\n1,5\n0,6\n": [[5, 1], [6, 0]],
    ",u0\n0,0.5\n1,0.25\n": [[0.5], [0.25]],
    "0,0.5\n1,0.25\n2,-1\n": [[0.5], [0.25], [-1]],  # these are times after all
    "u0,note\n1,rise\n2,peak\n3,end\n": [[1], [2], [3]],
    "t,u0\n0,0.5\n": [[0.5]],
}


@pytest.mark.parametrize("text", AMPLITUDES)
def test_a_duration_stands_in_for_the_times(load, text):
    pulse = load(text, 3.0)
    assert (pulse.controls.tolist(), pulse.duration) == (AMPLITUDES[text], 3)


def test_amplitudes_may_be_nodes(load):
    pulse = load("0\n1\n4\n", duration=2, grid="nodes")
    assert pulse(1.5) == pytest.approx([1.5**2])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (BRUKER, "sinc"),
        (BRUKER.replace("E01, ", "E01 ").replace("E02, ", "E02 "), "spaces.txt"),
        (VARIAN, "sinc.txt"),
        (VARIAN.split("amplitude\n")[1], "bare.txt"),
        (VARIAN.split("amplitude\n")[1].replace("1.0", "2 1"), "gated.RF"),
    ],
)
def test_nmr_shapes_become_i_and_q(load, text, name):
    pulse = load(text, 2.0, name=name)
    np.testing.assert_allclose(pulse.controls, SHAPE, atol=1e-15)
    assert pulse.duration == 2


def test_varians_relative_durations_repeat_a_sample(load):
    pulse = load(VARIAN.replace("1023 1.0", "1023 3.0"), 1.0)
    np.testing.assert_allclose(pulse.controls, SHAPE[[0, 1, 1, 1, 2]], atol=1e-15)


def test_spinach_writes_hertz_and_a_length(load):
    pulse = load(BRUKER.replace("##NPOINTS", "##ORIGIN= SPINACH\n##$SHAPE_LENGTH=7.5\n##NPOINTS"))
    np.testing.assert_allclose(pulse.controls, 100 * SHAPE, atol=1e-13)
    assert pulse.duration.item() == pytest.approx(7.5e-6)


def test_an_earlier_spinach_signs_as_bruker_and_counts_in_seconds(load):
    labels = "##ORIGIN= Bruker BioSpin GmbH\n##$SHAPE_MODE=\n##$SHAPE_LENGTH=0.002\n##NPOINTS"
    pulse = load(BRUKER.replace("##NPOINTS", labels).replace("XY..XY", "XY..XY.."))
    np.testing.assert_allclose(pulse.controls, 100 * SHAPE, atol=1e-13)
    assert pulse.duration == 0.002


def test_a_title_does_not_turn_a_varian_shape_into_a_table(load):
    pulse = load(f"my pulse\n{VARIAN}", 1.0, name="sinc.RF")
    np.testing.assert_allclose(pulse.controls, SHAPE, atol=1e-15)


def test_a_bruker_shape_may_pass_100_percent(load):
    assert load(BRUKER.replace("1.000000E02, ", "101.5, "), 1.0).controls.max() == 1.015


@pytest.mark.parametrize("name", ["shape.RF", "shape.txt"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\t0.0\t511.5\t1.0\n\t90\t1023\t1.0\n\t180\t255.75\t1.0\n", SHAPE),
        ("  0.0 511.5\t1.0\n90\t1023  1.0\n\t180 \t 255.75\t1.0\n", SHAPE),
        ("0 800 0\n0 400 1\n90 800 1\n180 200 1\n", SHAPE),
        ("0 511.5 1 1\n90 1023 1 0\n180 255.75 1\n", SHAPE * [1, 0]),
    ],
)
def test_varian_shapes_as_the_maker_writes_them(load, text, expected, name):
    np.testing.assert_allclose(load(text, 2.0, name=name).controls, expected, atol=1e-15)


PIECES = "amplitude_x,amplitude_y,duration\n1,0,0.25\n0,1,0.5\n1,0,0.25\n"


@pytest.mark.parametrize(
    ("text", "duration"),
    [
        (PIECES, 1),
        (PIECES, None),
        *(
            (PIECES.replace("duration", name), 1)
            for name in ("segment_duration", "width (us)", "dwell_time")
        ),
        ("t,dt (us),Q,I\n0,.25,0,1\n.25,.5,1,0\n.75,0,5,5\n.75,.25,0,1\n", None),
    ],
)
def test_rows_with_their_own_lengths_get_the_grid_that_fits_all(load, text, duration):
    pulse = load(text, duration)
    assert pulse.controls.tolist() == [[1, 0], [0, 1], [0, 1], [1, 0]] and pulse.duration == 1


def test_rounded_lengths_find_their_grid(load):
    counts = np.random.default_rng(0).integers(3, 40, 30)
    rows = "".join(f"{index % 7 - 3},{count / 2.4:.7g}\n" for index, count in enumerate(counts))
    expected = np.repeat(np.arange(30) % 7 - 3, counts)
    assert load(f"u0,length\n{rows}").controls[:, 0].tolist() == expected.tolist()


REFUSED = [
    ("90 0\n180 90\n", {"duration": 1, "name": "waltz.DEC"}, r"decoupling pattern \(.DEC\)"),
    ("90 1023\n0 511\n", {"duration": 1, "name": "two.RF"}, "line 1:.*relative length"),
    ("x,y,duration\n1,0,\n0,1,\n", {"duration": 1}, "header names 3 column"),
    (PIECES, {"duration": 2}, "add up to 1, but duration is 2"),
    (PIECES.replace("0.5", "-0.5"), {}, "line 3:.*positive length"),
    (PIECES.replace("0.5", "1e-9"), {}, "no even grid"),
    ("t,dt,I\n0,1,5\n2,1,5\n", {}, "line 3:.*sum of the lengths"),
    *(
        (f"{header}\n0,1,2\n1,3,4\n", {}, "polar form.*columns=")
        for header in ("t,r,theta", "t,amplitude,phase", "t,A,p (deg)", "time,mag,φ")
    ),
    *(
        (f"t,{names}\n0,1,2\n1,3,4\n", {}, "polar form")
        for names in ("mag,ang", "amp,phs", "rabi_rates,azimuthal_angles", "a,b\nns,V,deg")
    ),
    ("0.5\n0.7\n", {}, "one column.*duration="),
    ("u0,u1\n0.5,1\n0.7,1\n", {}, "duration="),
    (BRUKER, {}, "Bruker shape.*duration="),
    (VARIAN, {}, "Varian shape.*duration="),
    (BRUKER.split("2.5")[0], {"duration": 1}, "NPOINTS= 3, but has 2"),
    (BRUKER.replace("2.500000E01", "x"), {"duration": 1}, "line 10: column 1 holds 'x'"),
    (VARIAN.replace("1023 1.0", "1023 1.5"), {"duration": 1}, "line 4:.*whole number"),
    (VARIAN.replace("1023 ", "2000 "), {"duration": 1}, "line 4:.*at most 1023"),
    ("nan\n0.5\n0.7\n", {"duration": 1}, "line 1: column 1 holds 'nan'"),
    ("0.1 V\n0.5\n0.7\n", {"duration": 1}, "line 1:.*title"),
    ("u0\n０．１\n0.5\n", {"duration": 1}, "line 2:.*title"),
    ("u0,note\n1,rise\n0.5,\n0,\n", {"duration": 1}, "line 2:.*title"),
    ("0,5\n0,75\n-1,25\n", {"duration": 1}, "decimal commas"),
    ("1 5 2 8 3 9 4 7\n", {"duration": 1}, "run along this row"),
    ("0 1\n1 1\n3 1\n4 1\n", {"duration": 5}, "uneven"),
    ("0 1\n1 1\n2 1\n", {"duration": 7}, "duration of 3, but duration is 7"),
    ("0 1\n1 1\n2 1\n", {"duration": 2}, "grid='nodes'"),
    ("0.5 1\n1.5 1\n", {}, "grid='middles'"),
    ("0 1\n1 1\n", {"grid": "middles"}, "half a step"),
    ("0.5\n", {"grid": "nodes", "duration": 1}, "nodes need two"),
    ("0 1\n1 1\n", {"grid": "node"}, "Did you mean 'nodes'"),
    ("0.5\n", {"duration": -1}, "duration must be"),
    ("t,I,Q\n0,1,2\n1,1,2\n", {"columns": ["I", "R"]}, "asks for 'R'"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSED)
def test_refusals_give_the_remedy(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("t,Q,I", [1, 0]),
        ("time (ns),drive_q (V),drive_i (V)", [1, 0]),
        ("t,Im(Ω),Re(Ω)", [1, 0]),
        ("t,OmegaY,OmegaX", [1, 0]),
        ("t,quadrature,in-phase", [1, 0]),
        ("t,out-of-phase,in-phase", [1, 0]),
        ("t,Qdata,Idata", [1, 0]),
        ("t,uim,ure", [1, 0]),
        ("t,Im,Real", [1, 0]),
        ("t,ImagPart,RealPart", [1, 0]),
        ("t,ui,uq", [0, 1]),
        ("t,depth,width", [0, 1]),
        ("t,ch2,ch1", [1, 0]),
        ("t,uz,ux,uy", [1, 2, 0]),
        ("t,Q,flux,I", [2, 1, 0]),
        ("tau,Q2,I2,Q1,I1", [3, 2, 1, 0]),
        ("t,I1,I2,Q1,Q2", [0, 1, 2, 3]),
        ("t,pump_50,pump_20", [0, 1]),
    ],
)
def test_inputs_are_read_by_name(load, header, order):
    row = ",".join(map(str, range(len(order))))
    assert load(f"{header}\n0,{row}\n1,{row}\n").controls[0].tolist() == order


@pytest.mark.parametrize("header", ["t,I (MHz),Q (GHz)", "t (ns),I [MHz],Q [MHz]", "t,I_mV,Q_V"])
def test_units_that_differ_are_left_to_the_user(load, header):
    text = f"{header}\n0,1,2\n1,3,4\n"
    with pytest.warns(UserWarning, match="units.*columns="):
        assert load(text).controls.tolist() == [[1, 2], [3, 4]]
    assert load(text, columns=header.split(",")[:0:-1]).controls.tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize(
    "header", ["t,I,Q", "t,u1,u0", "t (ns),x (GHz),y (GHz)", "t (us),I (V),Q (V)", "t,pump,stokes"]
)
def test_ordinary_headers_get_no_warning(load, header):
    with warnings.catch_warnings(record=True) as caught:
        assert load(f"{header}\n0,1,1\n1,3,3\n").controls.tolist() == [[1, 1], [3, 3]]
    assert not caught
