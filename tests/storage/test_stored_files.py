"""Files of every format version still open, and mean what they meant."""

import shutil

import pytest
import torch
from stored_files import DATA, ITERATIONS, SOLVES, traceless, windowed

import torch_qpronto as qp
from torch_qpronto.driver import checkpoint
from torch_qpronto.results import solution
from torch_qpronto.solver import options
from torch_qpronto.storage.archive import read_archive, write_archive

each_solve = pytest.mark.parametrize("name", SOLVES)


def versions(module):
    return pytest.mark.parametrize("version", range(1, module.FORMAT_VERSION + 1))


@each_solve
@versions(solution)
def test_a_stored_solution_holds_the_figures_of_its_pulse(name, version):
    stored = qp.load(DATA / f"{name}-v{version}.qps")
    replay = qp.evaluate(SOLVES[name]()["problem"], stored)
    for figure in ("cost", "infidelity", "infidelities", "duration"):
        expected = getattr(replay, figure)
        torch.testing.assert_close(getattr(stored, figure), expected, rtol=0, atol=1e-6)
    ends = [each.populations[..., -1, :, :] for each in (stored, replay)]
    torch.testing.assert_close(*ends, rtol=0, atol=1e-6)
    assert stored.history.cost.shape == (*stored.shape, ITERATIONS)
    assert stored.plot().axes


@each_solve
def test_a_solution_with_fields_that_its_version_lacks_has_a_higher_one(name, tmp_path):
    """An earlier release then asks for an upgrade, where it would fail on the unknown field."""
    qp.solve(**SOLVES[name](), max_iterations=ITERATIONS).save(tmp_path / "new.qps")
    new = read_archive(tmp_path / "new.qps", "solution", solution.FORMAT_VERSION)
    old = read_archive(DATA / f"{name}-v{new.version}.qps", "solution", new.version)
    assert {*new.tensors, *new.facts} == {*old.tensors, *old.facts}


@each_solve
@versions(checkpoint)
def test_a_stored_checkpoint_continues_to_the_optimum(name, version, tmp_path):
    path, seen = shutil.copy(DATA / f"{name}-v{version}.qpc", tmp_path), []
    resumed = qp.solve(**SOLVES[name](), checkpoint=path, callbacks=[seen.append]).best()
    assert seen[0].iteration == ITERATIONS + 1
    assert resumed.converged.all()
    assert resumed.cost.item() == pytest.approx(qp.solve(**SOLVES[name]()).cost.min().item(), 1e-4)


def test_a_released_checkpoint_that_missed_windows_goes_on_from_its_pulse(tmp_path):
    original, path = DATA / "windowed-v2.qpc", tmp_path / "run.qpc"
    shutil.copy(original, path)
    stored = read_archive(path, "checkpoint", 2).tensors
    with pytest.raises(ValueError, match="differs in the constraints"):
        qp.solve(windowed(level=0.5), checkpoint=path)
    assert path.read_bytes() == original.read_bytes()

    resumed = qp.solve(windowed(), checkpoint=path)
    assert resumed.converged and resumed.feasible
    past = int(stored["state.iterations"])
    assert resumed.history.cost[:past].equal(stored["history.cost"][0, :past])
    assert resumed.cost.item() == pytest.approx(qp.evaluate(windowed(), resumed).cost.item(), 0.01)
    assert resumed.cost.item() != pytest.approx(stored["state.cost"].item(), 0.01)
    assert qp.solve(windowed(), checkpoint=path).controls.equal(resumed.controls)


def test_a_released_checkpoint_of_an_operators_distance_goes_on_with_its_overlap(tmp_path):
    path, seen = shutil.copy(DATA / "traceless-v2.qpc", tmp_path), []
    with pytest.raises(ValueError, match="the cost of a stored pulse"):
        qp.solve(traceless().replace(costs=[qp.Effort(0.1)]), checkpoint=path)
    resumed = qp.solve(traceless(), checkpoint=path, callbacks=[seen.append])
    assert resumed.converged and seen[0].iteration == 3
    final = resumed.final_states[0]
    assert resumed.infidelity.item() == pytest.approx(1 - final[0, 1].real.item())


@each_solve
def test_a_released_checkpoint_resumes_with_every_field_it_holds(name, tmp_path):
    path = shutil.copy(DATA / f"{name}-v1.qpc", tmp_path)
    stored = read_archive(path, "checkpoint", 1)
    # Values that no solve would arrive at by itself.
    stored.tensors["state.damping"] = torch.full_like(stored.tensors["state.damping"], 0.625)
    stored.tensors["state.probes"] += 2
    write_archive(path, "checkpoint", 1, stored.tensors, stored.facts)

    resumed = qp.solve(**SOLVES[name](), checkpoint=path, max_iterations=ITERATIONS)
    assert (resumed.iterations == ITERATIONS).all()
    again = read_archive(path, "checkpoint", checkpoint.FORMAT_VERSION).tensors
    for key in (key for key in stored.tensors if key.startswith(("state.", "history."))):
        torch.testing.assert_close(again[key], stored.tensors[key], rtol=0, atol=0, equal_nan=True)


def test_the_next_step_uses_the_stored_damping(tmp_path):
    def change_of_pulse(damping):
        path = shutil.copy(DATA / "sampled-v1.qpc", tmp_path)
        stored = read_archive(path, "checkpoint", 1)
        stored.tensors["state.damping"] = torch.full_like(stored.tensors["state.damping"], damping)
        write_archive(path, "checkpoint", 1, stored.tensors, stored.facts)
        resumed = qp.solve(**SOLVES["sampled"](), checkpoint=path, max_iterations=ITERATIONS + 1)
        assert (resumed.iterations == ITERATIONS + 1).all()
        return (resumed.controls - stored.tensors["state.controls"]).norm()

    assert change_of_pulse(1e3) / change_of_pulse(1e4) == pytest.approx(10, rel=0.1)


def test_a_checkpoint_that_lacks_a_released_field_is_refused(tmp_path):
    stored = read_archive(DATA / "sampled-v1.qpc", "checkpoint", 1)
    for key in (key for key in stored.tensors if key.startswith(("state.", "history."))):
        rest = {name: tensor for name, tensor in stored.tensors.items() if name != key}
        write_archive(tmp_path / "run.qpc", "checkpoint", 1, rest, stored.facts)
        with pytest.raises(ValueError, match=f"lacks {key}.*delete"):
            qp.solve(**SOLVES["sampled"](), checkpoint=tmp_path / "run.qpc")


def test_a_release_with_other_defaults_and_fields_resumes(tmp_path, monkeypatch):
    path, arguments = tmp_path / "run.qpc", SOLVES["sampled"]()
    qp.solve(**arguments, max_iterations=2, checkpoint=path)
    saved = read_archive(path, "checkpoint", checkpoint.FORMAT_VERSION)
    saved.tensors["state.retired"] = saved.tensors["state.damping"].clone()
    del saved.tensors["state.probes"]  # as if only the next release had this field
    monkeypatch.setitem(checkpoint.STORED, "state.", "controls iterations")
    write_archive(path, "checkpoint", saved.version, saved.tensors, saved.facts)

    monkeypatch.setitem(options.DEFAULT_TOLERANCE, torch.float64, 1e-9)
    seen = []
    qp.solve(**arguments, max_iterations=3, checkpoint=path, callbacks=[seen.append])
    assert [record.iteration for record in seen] == [3]
