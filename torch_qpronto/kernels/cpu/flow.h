// How states and their changes move through the samples of one problem.
#pragma once

#include "../common/model/frame.h"
#include "dynamics/table.h"
#include "support/relay.h"

namespace qpronto {

class Flow : public Stepper {
 public:
  // `unit` is the constant value of each input that turns the state by a radian.
  Flow(const Arguments& given, const Systems& systems, Index problem, const double* unit,
       Relay* relay)
      : Stepper(systems, problem),
        problem(problem),
        unit(unit),
        relay(relay),
        amplitude_systems(given.count("amplitude_systems", 1)) {
    given.require(amplitude_systems == 1 || (amplitude_systems == sizes.systems && !sizes.linear),
                  "amplitude_systems", "is out of range");
  }

  // All steps and states of a trajectory.
  void roll_out(Trajectory& trajectory) {
    const Reals& u = trajectory.controls;
    trajectory.amplitudes = amplitudes(0, u, 0, sizes.samples);
    // A user's function may do between a table's nodes what they did not show.
    Table* table = table_for(u.data(), u.size());
    if (table && (sizes.linear || table->agrees(u, trajectory.amplitudes))) {
      (trajectory.table = table)
          ->propagate(u.data(), 0, sizes.samples, trajectory.steps, trajectory.states);
    } else {
      propagate(amplitudes(trajectory, {}), 0, sizes.samples, trajectory.steps, trajectory.states);
    }
  }

  // Only some of them, for a feedback that changes the controls on the way.
  void extend(Trajectory& trajectory, Index first, Index count) {
    const double* u = &trajectory.controls[first * sizes.inputs];
    if (Table* table = table_for(u, count))
      return table->propagate(u, first, count, trajectory.steps, trajectory.states);
    const Reals own = amplitudes(0, trajectory.controls, first, count);
    propagate({{sizes.linear ? u : own.data()}, amplitude_systems}, first, count, trajectory.steps,
              trajectory.states);
  }

  // Those of a trajectory's steps, as `Stepper` describes them.
  class Derivatives {
   public:
    Derivatives(Flow& flow, const Trajectory& of)
        : flow(flow), of(of), jacobian(of.table ? Reals() : of_order(1)) {}

    Matrix push(const Block& rows, double tolerance, bool adjoint) const {
      if (of.table) return of.table->push(of.controls, rows, tolerance, adjoint);
      return flow.push(flow.amplitudes(of, jacobian), rows, tolerance, adjoint);
    }

    void add_curvature(const Block& chi, double tolerance, double* hessian) const {
      if (of.table) return of.table->add_curvature(of.controls, of.states, chi, tolerance, hessian);
      flow.add_curvature(flow.amplitudes(of, jacobian, of_order(2)), of.states, chi, tolerance,
                         hessian);
    }

   private:
    Flow& flow;
    const Trajectory& of;
    Reals jacobian;  // of the amplitudes

    Reals of_order(Index order) const {
      return flow.amplitudes(order, of.controls, 0, flow.sizes.samples);
    }
  };

  // z_{j+1} = z_j U_j + Σ_a v_ja x_j ∂_a U_j, from z_0 = 0.
  Matrix response(const Block& steps, const Block& tangents, const Reals& v) const {
    Matrix z = Matrix::zeros((sizes.samples + 1) * sizes.state_rows(), sizes.width);
    for (Index j = 0; j < sizes.samples; j++) {
      for (Index system = 0; system < sizes.systems; system++) {
        const Block next = at(z, j + 1, system);
        multiply(next, at(z, j, system), square(steps, j, system));
        for (Index a = 0; a < sizes.inputs; a++)
          add(next, v[j * sizes.inputs + a], of_input(tangents, j, system, a));
      }
    }
    return z;
  }

  // χ_j += χ_{j+1} U_jᵀ, back to j = 1.
  void carry_back(const Block& steps, const Block& chi) const {
    for (Index j = sizes.samples - 1; j > 0; j--) {
      for (Index system = 0; system < sizes.systems; system++)
        add_dots(at(chi, j, system), at(chi, j + 1, system), square(steps, j, system));
    }
  }

  // The coordinates (N·m, D) of rows like x_j ∂U_j, each times its sample's frame, if there are
  // any.
  Matrix in_coordinates(const TangentSpace& tangent, const Block& rows, const Block& frames) const {
    return per_input(tangent, rows, [&](Index j, Index system) {
      return frames ? square(frames, j, system) : Block{};
    });
  }

  // The same with F_{j+1}, which is made on the way back from the `last` and forgotten.
  Matrix at_end(const TangentSpace& tangent, const Block& rows, const Block& steps,
                const Block& last) const {
    const Matrix two[] = {Matrix::copy(last), Matrix::copy(last)};
    return per_input(tangent, rows, [&](Index j, Index system) {
      const Block own = square(two[j % 2], 0, system), next = square(two[1 - j % 2], 0, system);
      if (j + 1 < sizes.samples) multiply_native(own, square(steps, j + 1, system), next);
      return own;
    });
  }

 private:
  Index problem;
  const double* unit;
  Relay* relay;
  Index amplitude_systems;
  std::map<int, Table> tables;  // for ranges that double

  // The amplitudes' derivative of this order, from the user's function. Empty if there is none.
  Reals amplitudes(Index order, const Reals& controls, Index first, Index count) const {
    if (sizes.linear) return {};
    const Index m = sizes.inputs, derivatives = order == 0 ? 1 : order == 1 ? m : m * m;
    Reals result(count * sizes.pieces * amplitude_systems * derivatives * sizes.terms);
    relay->ask({order, first, count, problem, &controls[first * m], count * m, result.data(),
                Index(result.size())});
    return result;
  }

  Amplitudes amplitudes(const Trajectory& trajectory, const Reals& jacobian,
                        const Reals& hessian = {}) const {
    return {{(sizes.linear ? trajectory.controls : trajectory.amplitudes).data(), jacobian.data(),
             hessian.data()},
            amplitude_systems};
  }

  Table* table_for(const double* inputs, Index count) {
    if (sizes.inputs > 1 || sizes.pieces > 1) return nullptr;
    // The least range turns a sample by an eighth of a radian: a narrower one would cost the
    // derivatives digits.
    const double least = unit[0] * sizes.samples / 8;
    double ratio = 0;
    for (Index at = 0; at < count; at++) ratio = std::max(ratio, std::abs(inputs[at]));
    if (!((ratio /= least) >= 0 && ratio < 256)) return nullptr;
    const int doublings = ratio < 1 ? 0 : std::ilogb(ratio) + 1;
    auto at_nodes = [&](const Reals& nodes) { return amplitudes(0, nodes, 0, nodes.size()); };
    Table& table = tables
                       .try_emplace(doublings, *this, std::ldexp(least, doublings),
                                    amplitude_systems, at_nodes)
                       .first->second;
    return table.valid() ? &table : nullptr;
  }

  // It goes back in time.
  template <class Frame>
  Matrix per_input(const TangentSpace& tangent, const Block& rows, Frame frame_of) const {
    const Index m = sizes.inputs;
    Matrix result = Matrix::unset(sizes.values(), sizes.systems * tangent.size);
    const Matrix moved = Matrix::unset(m * sizes.rows, sizes.width);
    for (Index j = sizes.samples; j-- > 0;) {
      for (Index a = 0; a < m; a++) store(result[j * m + a] + result.stride - LANES, Vector{});
      for (Index system = 0; system < sizes.systems; system++) {
        const Block own = rows.part((j * sizes.systems + system) * moved.rows, moved.rows),
                    frame = frame_of(j, system);
        if (frame) multiply(moved, own, frame);
        for (Index a = 0; a < m; a++)
          tangent.project((frame ? moved : own)[a * sizes.rows],
                          result[j * m + a] + system * tangent.size);
      }
    }
    return result;
  }
};

}  // namespace qpronto
