"""Every way to write a matrix, ket or number describes the same problem."""

import copy
import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch
from closed_cases import HADAMARD, assert_close, qubit, unoptimised, wave
from device_replay import X, Y, Z

import torch_qpronto as qp


def qobj(array):
    return pytest.importorskip("qutip").Qobj(array)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


KINDS = {
    "list": np.ndarray.tolist,
    "tuple of rows": tuple,
    "tensor": torch.tensor,
    "single-precision tensor": lambda a: torch.tensor(a + 0j).cfloat(),
    "conjugated view": lambda a: torch.tensor(a.conj()).conj(),
    "list of tensors": lambda a: list(torch.tensor(a)),
    "sparse tensor": lambda a: torch.tensor(a).to_sparse(),
    "parameter": lambda a: torch.nn.Parameter(torch.tensor(a), requires_grad=False),
    "reversed view": lambda a: a[::-1].copy()[::-1],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">c16"),
    "long double": lambda a: a.astype(np.clongdouble),
    "object array": lambda a: a.astype(object),
    "csr_matrix": scipy.sparse.csr_matrix,
    "coo_array": scipy.sparse.coo_array,
    "dia_matrix": scipy.sparse.dia_matrix,
    "Qobj": qobj,
}


def described_with(kind):
    kets = np.eye(2)
    problems = [
        qp.Problem(
            qp.System(kind(Z), [kind(X), kind(Y)]),
            target,
            3.0,
            samples=12,
            costs=[qp.Population(kind(kets[:, 1:]), 0.5), qp.Effort(matrix=kind(kets))],
        )
        for target in (
            qp.StateTransfer(kind(kets[:, :1]), kind(kets[:, 1:])),
            qp.Gate(kind(Y), subspace=kind(X)),
            qp.Expectation(kind(kets[:, :1]), kind(Y)),
        )
    ]
    return torch.stack([unoptimised(problem, wave(12, 2)).cost for problem in problems])


@pytest.mark.parametrize("kind", KINDS)
def test_matrices_and_kets(kind):
    assert_close(described_with(KINDS[kind]), described_with(np.asarray))


@pytest.mark.parametrize("pack", [np.array, tuple, iter, lambda each: torch.tensor(np.array(each))])
def test_first_axis_counts_operators(pack):
    system = qp.System(Z, pack([X, Y]))
    assert (system.inputs, system.batch_shape) == (2, ())
    assert_close(torch.stack(system.operators), np.array([X, Y]))


def test_list_of_qobj_kets_gives_columns():
    qutip = pytest.importorskip("qutip")
    kets = [qutip.basis(3, 2), (qutip.basis(3, 0) + 1j * qutip.basis(3, 1)).unit()]
    system = qp.System(qutip.num(3), [qutip.create(3) + qutip.destroy(3)])
    for target in qp.StateTransfer(kets, kets[::-1]), qp.Gate(qutip.sigmax(), subspace=kets):
        solution = unoptimised(qp.Problem(system, target, 1.0, samples=2))
        assert_close(solution.states[0], np.hstack([ket.full() for ket in kets]))


def test_outer_lists_of_qobj_kets_are_batch_axes():
    zero, one = qobj([[1], [0]]), qobj([[0], [1]])
    target = qp.StateTransfer([[zero, one], [one, zero], [zero, one]], X)
    assert_close(unoptimised(qubit(target=target)).states[:, 0], [np.eye(2), X, np.eye(2)])


def test_list_of_qobj_operators_as_a_drift_is_refused():
    with pytest.raises(TypeError, match="from_qutip"):
        qubit(drift=[qobj(Z), qobj(2 * Z), qobj(Y)])


@pytest.mark.parametrize(
    "number", [int, np.float32, np.int64, np.array, torch.tensor, Fraction, complex]
)
def test_numbers(number):
    problem = qubit(duration=number(3), costs=[qp.Effort(number(2))])
    expected = unoptimised(qubit(costs=[qp.Effort(2.0)]), wave())
    assert_close(unoptimised(problem, wave()).cost, expected.cost)


@pytest.mark.parametrize("count", [np.int32, np.array, torch.tensor])
def test_counts(count):
    problem = qubit(samples=count(5))
    solution = qp.solve(problem, starts=count(2), seed=count(1), max_iterations=count(1))
    assert solution.controls.shape == (2, 5, 1)


def test_one_cost_needs_no_list():
    assert len(qubit(costs=qp.Effort(0.01)).costs) == 1
    assert qubit().replace(costs=None).costs == ()


@pytest.mark.parametrize("decimals", [3, 4, 7])
def test_typed_in_rounding_is_corrected(decimals):
    typed = np.round(HADAMARD, decimals)
    pairs = [
        (qp.Gate(typed), qp.Gate(HADAMARD)),
        (qp.Gate(X, subspace=typed), qp.Gate(X, subspace=HADAMARD)),
        (qp.StateTransfer(*typed), qp.StateTransfer(*HADAMARD)),
    ]
    for pair in pairs:
        rounded, exact = (unoptimised(qubit(target=target), wave()) for target in pair)
        assert_close(rounded.infidelity, exact.infidelity, 1e-14)


def test_rounding_of_one_triangle_is_corrected():
    solution = unoptimised(qubit(drift=[[1, 0.7071], [2**-0.5, -1]]), wave())
    assert_close(solution.populations.sum(1), np.ones((13, 1)))


def test_later_changes_to_arguments_do_not_reach_the_problem():
    drift, weight = torch.tensor(Z + 0j), np.array([0.01])
    problem = qubit(drift=drift, costs=[qp.Effort(weight)])
    drift += 1j
    weight *= -1
    assert_close(unoptimised(problem).cost, unoptimised(qubit()).cost)


def test_a_problem_cannot_change_but_can_be_replaced():
    problem = qubit()
    with pytest.raises(AttributeError, match="another duration"):
        problem.duration = 4.0
    longer = problem.replace(duration=4.0)
    assert_close(unoptimised(longer).cost, unoptimised(qubit(duration=4.0)).cost)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_problems_and_solutions_can_be_copied(clone):
    solution = unoptimised(qubit())
    assert_close(unoptimised(clone(qubit())).cost, solution.cost)
    assert_close(clone(solution).pulse(1.0), solution.pulse(1.0))


def test_neither_qutip_nor_scipy_is_needed():
    program = (
        "import sys; sys.modules['scipy'] = sys.modules['qutip'] = None;"  # importing them fails
        "import torch_qpronto as qp; qp.examples.qubit(samples=10).solve(max_iterations=1)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
