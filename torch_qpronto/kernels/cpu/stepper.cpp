// The kernels behind engines/compiled/stepper.py: propagators and their derivatives, for a batch.
// Each member is a problem of its own here, and Python has evaluated its amplitudes.
#include "dynamics/stepper.h"

#include "../common/model/frame.h"
#include "support/arguments.h"
#include "support/threads.h"

namespace qpronto {
namespace {

constexpr double DERIVATIVE_TOLERANCE = 1e-14;

class Steppers {
 public:
  const Systems systems;
  const Sizes& sizes = systems.sizes;
  const Index members = systems.problems;

  Steppers(const Arguments& given, int order) : systems(given), threads(given.count("threads", 1)) {
    const Index points = sizes.samples * sizes.pieces, m = sizes.inputs, C = sizes.terms;
    tables[0] =
        given.array<const double>("amplitudes", {members, points, shared(sizes.systems), C});
    const Index own = tables[0].shape[2];
    if (!sizes.linear && order > 0)
      tables[1] = given.array<const double>("jacobian", {members, points, own, m, C});
    if (!sizes.linear && order > 1)
      tables[2] = given.array<const double>("hessian", {members, points, own, m, m, C});
  }

  // Calls work(member, stepper, amplitudes).
  template <class Work>
  void for_each(Work work) const {
    const bool alike = !systems.drift.strides[0] && !systems.operators.strides[0] &&
                       !systems.length.strides[0] && !systems.initial.strides[0];
    share_out(members, threads, [&](Queue& queue) {
      std::optional<Stepper> stepper;
      for (Index member; queue.pop(member);) {
        if (!stepper || !alike) stepper.emplace(systems, member);
        work(member, *stepper,
             Amplitudes{{tables[0].at(member), tables[1].at(member), tables[2].at(member)},
                        tables[0].shape[2]});
      }
    });
  }

  // Python's (N, S, rows, w), as the rows of nodes `first` to `first` + N − 1.
  Matrix on_nodes(const double* compact, Index first) const {
    const Index each = sizes.state_rows();
    Matrix rows = Matrix::zeros((sizes.samples + 1) * each, sizes.width);
    for (Index row = 0; row < sizes.samples * each; row++)
      std::copy_n(compact + row * sizes.width, sizes.width, rows[first * each + row]);
    return rows;
  }

  template <class T>
  Array<T> states(const Arguments& given, const char* name) const {
    return given.array<T>(name, {members, sizes.samples, sizes.systems, sizes.rows, sizes.width});
  }

  Array<double> tangents(const Arguments& given) const {
    return given.array<double>(
        "tangents", {members, sizes.samples, sizes.systems, sizes.inputs, sizes.rows, sizes.width});
  }

 private:
  Index threads;
  Array<const double> tables[3];
};

}  // namespace

// The states, and if there is room for them, the propagators U_j or the frames U_j U_{j+1} ….
void propagate(const Arguments& given) {
  const Steppers batch(given, 0);
  const Sizes& sizes = batch.sizes;
  const Index N = sizes.samples, S = sizes.systems, w = sizes.width, d = w / (1 + sizes.complex);
  const auto states = given.optional<double>("states", {batch.members, N + 1, S, sizes.rows, w});
  const auto steps = given.optional<double>("steps", {batch.members, N, S, d, w});
  const auto onward = given.optional<double>("frames", {batch.members, N + 1, S, d, w});
  auto native = [&](const Block& stack) { return sizes.complex ? stack.even_rows() : stack; };
  batch.for_each([&](Index member, Stepper& stepper, const Amplitudes& amplitudes) {
    const Matrix U = stepper.unset_steps(), x = stepper.first_states();
    stepper.propagate(amplitudes, 0, N, U, x);
    if (states) write_compact(x, states.at(member));
    if (steps) write_compact(native(U), steps.at(member));
    if (onward) write_compact(native(stepper.frames(U, last_frames(stepper))), onward.at(member));
  });
}

// x_j ∂U_j.
void push(const Arguments& given) {
  const Steppers batch(given, 1);
  const auto states = batch.states<const double>(given, "states");
  const auto tangents = batch.tangents(given);
  batch.for_each([&](Index member, Stepper& stepper, const Amplitudes& amplitudes) {
    write_compact(
        stepper.push(amplitudes, batch.on_nodes(states.at(member), 0), DERIVATIVE_TOLERANCE),
        tangents.at(member));
  });
}

// χ_{j+1} ∂U_j†, and ⟨χ_{j+1}, x_j ∂²U_j⟩ added to `curvature`.
void pull(const Arguments& given) {
  const Steppers batch(given, 2);
  const Sizes& sizes = batch.sizes;
  const auto states = batch.states<const double>(given, "states"),
             costates = batch.states<const double>(given, "costates");
  const auto tangents = batch.tangents(given);
  const auto curvature =
      given.array<double>("curvature", {batch.members, sizes.samples, sizes.inputs, sizes.inputs});
  batch.for_each([&](Index member, Stepper& stepper, const Amplitudes& amplitudes) {
    const Matrix chi = batch.on_nodes(costates.at(member), 1);
    write_compact(stepper.push(amplitudes, chi, DERIVATIVE_TOLERANCE, true), tangents.at(member));
    stepper.add_curvature(amplitudes, batch.on_nodes(states.at(member), 0), chi,
                          DERIVATIVE_TOLERANCE, curvature.at(member));
  });
}

}  // namespace qpronto

QPRONTO_KERNEL(propagate)
QPRONTO_KERNEL(push)
QPRONTO_KERNEL(pull)
