// The linear-quadratic model about a trajectory, as in engines/sampled/model.py.
//
// Responses and costates live in the laboratory frame, as padded rows like the states. The LQ
// problem has the coordinates of model/frame.h. With decay that frame would be ill-conditioned,
// so the LQ problem stays in the laboratory, unless nothing but the final state counts.
#pragma once

#include "../linalg/gramian.h"
#include "../linalg/riccati.h"
#include "../model/problem.h"

namespace qpronto {

// The paper's regulators: ½ ∫ (‖δψ‖² + control ‖δu‖²) dt + ½ terminal ‖δψ(T)‖².
struct Tracking {
  bool phase_free;
  const double* control;  // (m,)
  double terminal;
  Index length;  // of the blocks, at whose starts they feed back

  Tracking(const Arguments& given, const Systems& systems, Index problem)
      : phase_free(given.number("phase_free")),
        control(given
                    .array<const double>("control_weight",
                                         {shared(systems.problems), systems.sizes.inputs})
                    .at(problem)),
        terminal(
            *given.array<const double>("terminal_weight", {shared(systems.problems)}).at(problem)),
        length(given.count("feedback_length", 1)) {}
};

struct StateGradient {
  Matrix final, along;  // the second is empty if only the final state counts
};

class LQModel {
 public:
  static constexpr double EXACT = 1e-14;  // as a tolerance

  Problem& problem;
  const Trajectory& trajectory;
  Reals gradient;  // γ, with Dg = γ·v
  Reals metric;    // the weight of each input's squared change in the damping
  double cost_scale;

  // `running` holds the barrier's terms. `tolerance` is the relative error allowed in B.
  OUTLINE LQModel(Problem& problem, const Trajectory& trajectory, Expansion extra, double tolerance)
      : problem(problem),
        trajectory(trajectory),
        sizes(problem.sizes),
        flow(problem.flow),
        running(std::move(extra)),
        terminal(problem.terminal.expand(problem.final_states(trajectory), running.weighting)),
        derivatives(problem.flow, trajectory),
        tangents(derivatives.push(trajectory.states, tolerance, false)),
        last(last_frames(flow,
                         problem.tangent.reduced ? problem.final_states(trajectory) : Block{})) {
    problem.costs.expand(trajectory.controls, trajectory.states, running);
    zero_pinned(tangents);
    // Quasi-Newton steps often need no frame but the last, and so spare the cache.
    effects = tolerance <= EXACT
                  ? flow.in_coordinates(problem.tangent, tangents,
                                        all_frames().part(last.rows, trajectory.steps.rows))
                  : flow.at_end(problem.tangent, tangents, trajectory.steps, last);
    gradient = through_states(terminal.gradient, running.state_gradient);
    add(gradient, 1, unpinned(running.control_gradient));
    cost_scale = terminal.scale;
    set_metric();
    if (running.state && sizes.unitary)
      framed_state = is_small() ? in_coordinates(running.state) : in_frame(running.state);
  }

  bool weighs_states() const { return bool(running.state); }
  Index states() const { return sizes.systems * problem.tangent.size; }

  Reals unpinned(Reals values) const {
    for_each_pinned([&](Index at) { values[at] = 0; });
    return values;
  }

  Reals shift(double damping) const {
    Reals result = metric;
    scale(result, damping);
    return result;
  }

  // The first-order change of the states on every node.
  Matrix response(const Reals& step) const {
    return flow.response(trajectory.steps, tangents, step);
  }

  // The same on the nodes where the quasi-Newton model weighs it: all, or only the last.
  OUTLINE Matrix weighed_response(const Reals& step) const {
    if (weighs_states()) return response(step);
    Matrix z = Matrix::zeros(sizes.state_rows(), sizes.width);
    add_in_laboratory(sizes.samples, product(step, effects).data, z);
    return z;
  }

  // The quasi-Newton model's gradient in the states at such a change: (P z_N, Q z).
  OUTLINE StateGradient state_gradient_at(const Block& z) const {
    Matrix final = Matrix::zeros(sizes.state_rows(), sizes.width), along;
    terminal.convex.apply(z.part(z.rows - final.rows, final.rows).flat(), final.flat());
    if (weighs_states()) along = multiply_each(z, running.state);
    return {std::move(final), std::move(along)};
  }

  // The gradient in the inputs of a cost whose gradient in the states is `final`, plus any `along`
  // the way.
  OUTLINE Reals through_states(const Block& final, const Block& along) const {
    Reals result(sizes.values());
    if (!along) {
      add_dots(result.data(), coordinates(sizes.samples, final), effects);
      return result;
    }
    const Matrix chi = costates(final, Matrix::copy(along));
    for_each(sizes.samples, sizes.inputs, [&](Index j, Index a) {
      for (Index system = 0; system < sizes.systems; system++) {
        result[j * sizes.inputs + a] +=
            alone::dot(flow.at(chi, j + 1, system).data, flow.of_input(tangents, j, system, a).data,
                       sizes.rows * chi.stride);
      }
    });
    return result;
  }

  // The LQ problem's coordinates of a change or gradient (S·rows, w) at `node`, with room for
  // `more`.
  Matrix coordinates(Index node, const Block& rows, Index more = 0) const {
    Matrix result = Matrix::zeros(1, states() + more);
    for (Index system = 0; system < sizes.systems; system++) {
      project(node, system, flow.at(rows, 0, system), result.data + system * problem.tangent.size);
    }
    return result;
  }

  // The transpose of `coordinates`, added to `rows`.
  void add_in_laboratory(Index node, const double* z, const Block& rows) const {
    const Matrix embedded = Matrix::unset(sizes.rows, sizes.width);
    for (Index system = 0; system < sizes.systems; system++) {
      problem.tangent.embed(z + system * problem.tangent.size, embedded.data);
      if (sizes.unitary) {
        add_dots(flow.at(rows, 0, system), embedded, frame(node, system));
      } else {
        add(flow.at(rows, 0, system), 1, embedded);
      }
    }
  }

  // Whether the quasi-Newton problem needs no sweep.
  bool suits_gramian() const {
    // The Gramian needs the gradient in the range of P. That of a leaking ket lies outside it.
    const bool leaks = sizes.complex && !sizes.unitary;
    return !weighs_states() && !leaks && running.link.empty() && states() <= sizes.values();
  }

  Gramian gramian(double damping) const {
    return Gramian(to_end(), costs_hessian(running.control, terminal.convex), shift(damping),
                   coordinates(sizes.samples, terminal.gradient),
                   through_states(terminal.gradient, {}));
  }

  Condensed quasi_newton() const {
    return condensed(weighs_states() ? dynamics() : to_end(),
                     costs_hessian(running.control, terminal.convex));
  }

  OUTLINE Condensed tracker(const Tracking& tracking, bool on_trajectory) const {
    // Feedback must feel the barrier.
    const Hessian hessian{problem.limits ? running.control : Reals(running.control.size()),
                          problem.limits ? running.link : Reals(),
                          error_metric(sizes.samples, tracking, tracking.terminal),
                          {},
                          true};
    for_each(sizes.samples, sizes.inputs, [&](Index j, Index a) {
      hessian.control[(j * sizes.inputs + a) * sizes.inputs + a] +=
          tracking.control[a] * problem.step;
    });
    decouple(hessian);
    Matrix blocks = as_blocks(error_metric(sizes.samples, tracking, 1));
    return Condensed(dynamics(), hessian, tracking.length, [&](Index node, const Block& Q) {
      // In its own frame a closed system's trajectory stands still.
      if (!(sizes.unitary && on_trajectory) && sizes.complex && tracking.phase_free)
        blocks = as_blocks(error_metric(node, tracking, 1));
      add(Q, problem.step / (node == sizes.samples ? 2 : 1), blocks);
    });
  }

  // The exact Hessian adds S̃_j = χ_{j+1} ∂U_j† and R̃_j = ⟨χ_{j+1}, x_j ∂²U_j⟩. The costate χ is
  // that of the closed loop, whose feedback adds `sources` to the costs' gradient on each node.
  OUTLINE Condensed newton(Matrix sources) const {
    if (running.state_gradient) add(sources, 1, running.state_gradient);
    const Matrix chi = costates(terminal.gradient, std::move(sources));
    Reals control = running.control;
    derivatives.add_curvature(chi, HESSIAN_TOLERANCE, control.data());
    const Matrix mixed = derivatives.push(chi, HESSIAN_TOLERANCE, true);
    zero_pinned(mixed);
    Hessian hessian = costs_hessian(std::move(control), terminal.exact);
    hessian.cross =
        flow.in_coordinates(problem.tangent, mixed, sizes.unitary ? Block(all_frames()) : Block{});
    return condensed(dynamics(), hessian);
  }

 private:
  static constexpr double HESSIAN_TOLERANCE = 1e-10;
  static constexpr double LEAST_RESPONSE = 1e-3;  // a guess may sit where no input moves the state

  const Sizes& sizes;
  const Flow& flow;
  Expansion running;
  TerminalExpansion terminal;
  Flow::Derivatives derivatives;
  Matrix tangents;                    // x_j ∂U_j
  Matrix last;                        // F_N
  mutable Matrix F;                   // on all nodes, once they are needed
  Matrix effects;                     // of each input on the final state: (N·m, D)
  Matrix framed_state;                // Q, in the frame
  mutable Matrix laboratory_effects;  // on the next state, if there is decay

  template <class Work>
  void for_each_pinned(Work work) const {
    if (!problem.pinned()) return;
    for_each(sizes.values(), [&](Index at) {
      if (problem.pinned()[at]) work(at);
    });
  }

  void zero_pinned(const Block& rows) const {
    for_each_pinned([&](Index at) {
      for (Index system = 0; system < sizes.systems; system++) {
        double* own = flow.of_input(rows, at / sizes.inputs, system, at % sizes.inputs).data;
        for (Index i = 0; i < sizes.rows * rows.stride; i++) own[i] = 0;
      }
    });
  }

  OUTLINE void project(Index node, Index system, const Block& rows, double* out) const {
    problem.tangent.project(sizes.unitary ? product(rows, frame(node, system)).data : rows.data,
                            out);
  }

  const Matrix& all_frames() const {
    if (!F) F = flow.frames(trajectory.steps, last);
    return F;
  }

  Block frame(Index node, Index system) const {
    return node == sizes.samples ? flow.square(last, 0, system)
                                 : flow.square(all_frames(), node, system);
  }

  Dynamics to_end() const { return {sizes.samples, sizes.inputs, sizes.systems, effects, {}}; }

  Dynamics dynamics() const {
    if (sizes.unitary) return to_end();
    if (!laboratory_effects)
      laboratory_effects = flow.in_coordinates(problem.tangent, tangents, {});
    return {sizes.samples, sizes.inputs, sizes.systems, laboratory_effects, trajectory.steps};
  }

  // χ_j = χ_{j+1} U_jᵀ + q_j, in place of the q_j.
  Matrix costates(const Block& final, Matrix chi) const {
    add(flow.at(chi, sizes.samples), 1, final);
    flow.carry_back(trajectory.steps, chi);
    return chi;
  }

  // N·mean‖B_j‖² times the terminal cost's curvature: a step of norm one then turns by a radian.
  void set_metric() {
    const Index m = sizes.inputs, each = sizes.rows * tangents.stride;
    const double total = sum_of(sizes.samples * sizes.systems, [&](Index block) {
      double own = 0;
      for (Index a = 0; a < m; a++) {
        const double* B = tangents.data + (block * m + a) * each;
        own += alone::dot(B, B, each) * problem.unit[a] * problem.unit[a];
      }
      return own;
    });
    const double response = std::max(total / (m * sizes.systems), LEAST_RESPONSE / sizes.samples);
    metric = Reals::of(
        m, [&](Index a) { return cost_scale * response / (problem.unit[a] * problem.unit[a]); });
  }

  // FᵀQF for each block.
  Matrix in_frame(const Block& blocks) const {
    const Index w = sizes.width;
    Matrix result = Matrix::unset(blocks.rows, w);
    const Matrix half = Matrix::unset(w, w), &F = all_frames();
    for (Index top = 0, row = 0; top < F.rows; top += w) {
      for (Index count = 0; count < sizes.rows; count++, row += w) {
        multiply(half, blocks.part(row, w), F.part(top, w));
        multiply(result.part(row, w), Factor(F.part(top, w)).transposed(), half);
      }
    }
    return result;
  }

  // Whether Q is as cheap to keep in the coordinates, one block for each node and system.
  bool is_small() const { return sizes.unitary && problem.tangent.size <= 2 * LANES; }

  // Σ GᵀQG over a system's rows, with G = F E.
  Matrix in_coordinates(const Block& blocks) const {
    const Index w = sizes.width, size = problem.tangent.size;
    const Matrix &F = all_frames(), G = Matrix::unset(w, size), half = Matrix::unset(w, size),
                 own = Matrix::unset(size, size);
    Matrix result = Matrix::zeros(F.rows / w * size, size);
    const Matrix E = problem.tangent.matrices(sizes);
    for (Index block = 0; block < F.rows / w; block++) {
      for (Index row = 0; row < sizes.rows; row++) {
        multiply(G, F.part(block * w, w), E.part(row * w, w));
        multiply(half, blocks.part((block * sizes.rows + row) * w, w), G);
        multiply(own, Factor(G).transposed(), half);
        add(result.part(block * size, size), 1, own);
      }
    }
    return result;
  }

  OUTLINE Curvature in_coordinates(const Curvature& P, Index node) const {
    Curvature result(P.systems, problem.tangent.size);
    result.scales = P.scales, result.weights = P.weights, result.tie_weight = P.tie_weight;
    if (!P.tie.empty()) result.tie = Reals(states());
    for (Index system = 0; system < P.systems; system++) {
      auto convert = [&](double* from, double* to) {
        project(node, system, {from, sizes.rows, sizes.width, padded(sizes.width)}, to);
      };
      for (Index term = 0; term < Curvature::TERMS; term++) {
        if (P.weight(system, term) != 0)
          convert(P.vector(system, term), result.vector(system, term));
      }
      if (!P.tie.empty()) convert(&P.tie[system * P.size], &result.tie[system * result.size]);
    }
    return result;
  }

  OUTLINE Hessian costs_hessian(Reals control, const Curvature& final) const {
    Hessian hessian{std::move(control),
                    running.link,
                    in_coordinates(final, sizes.samples),
                    {},
                    weighs_states()};
    decouple(hessian);
    return hessian;
  }

  Condensed condensed(const Dynamics& dynamics, const Hessian& hessian) const {
    return Condensed(
        dynamics, hessian, Condensed::length_for(dynamics), [&](Index node, const Block& Q) {
          if (is_small()) return add(Q, 1, framed_state.part(node * Q.rows, Q.rows));
          const Block blocks = sizes.unitary ? framed_state : running.state;
          for (Index row = 0; row < sizes.state_rows(); row++) {
            problem.tangent.add_hessian(
                row % sizes.rows,
                blocks.part((node * sizes.state_rows() + row) * sizes.width, sizes.width),
                Q.part(row / sizes.rows * Q.columns, Q.columns));
          }
        });
  }

  // Leaves the pinned inputs only a diagonal entry. With no gradient, they stay put.
  void decouple(const Hessian& hessian) const {
    const bool* pinned = problem.pinned();
    const Index m = sizes.inputs;
    if (!pinned) return;
    for_each(sizes.samples, m, [&](Index j, Index a) {
      const Index at = j * m + a;
      for (Index b = 0; b < m; b++) {
        if (pinned[at] || pinned[j * m + b]) hessian.control[at * m + b] = a == b ? metric[a] : 0;
      }
      if (at < hessian.link.size() && (pinned[at] || pinned[at + m])) hessian.link[at] = 0;
    });
  }

  // `weight` times I, or times Φ(α) = I − (ααᵀ + (iα)(iα)ᵀ) / ‖α‖² for the state α on `node`.
  OUTLINE Curvature error_metric(Index node, const Tracking& tracking, double weight) const {
    const Curvature Phi(sizes.systems, sizes.rows * padded(sizes.width));
    for_each(sizes.systems,
             [&](Index system) { Phi.scales[system] = weight * problem.terminal.mixture[system]; });
    for (Index system = 0; tracking.phase_free && sizes.complex && system < sizes.systems;
         system++) {
      const Block state = flow.at(trajectory.states, node, system);
      const Matrix plane = phase_plane(state);
      const double norm = std::max(dot(state, state), 0x1p-1022);
      once([&] { set_plane(Phi, system, -Phi.scales[system] / norm, plane); });
    }
    return in_coordinates(Phi, node);
  }

  // A stack of one block for each system, from a curvature that does not couple them.
  static Matrix as_blocks(const Curvature& P) {
    Matrix blocks = Matrix::zeros(P.size * P.systems, P.size);
    P.add_to(blocks, true);
    return blocks;
  }
};

// The factors of the quasi-Newton problem, which can be solved for any gradient.
class QuasiNewton {
 public:
  OUTLINE QuasiNewton(const LQModel& model, double damping) {
    if (model.suits_gramian()) {
      gramian.emplace(model.gramian(damping));
    } else {
      riccati.emplace(condensed.emplace(model.quasi_newton()), model.shift(damping));
    }
    definite = gramian ? gramian->definite : riccati->definite;
  }

  bool definite;

  Reals solve(const Reals& gradient) const {
    return gramian ? gramian->solve(gradient) : riccati->solve(gradient);
  }

 private:
  std::optional<Gramian> gramian;
  std::optional<Condensed> condensed;
  std::optional<Riccati> riccati;
};

}  // namespace qpronto
