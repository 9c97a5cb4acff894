// The options of a solve, what a member carries between iterations, and the tolerances that follow.
#pragma once

#include "barrier.h"
#include "lq_model.h"

namespace qpronto {

enum Status : std::int64_t {
  RUNNING,
  CONVERGED,
  REACHED,
  MAX_ITERATIONS,
  STALLED,
  NOT_FINITE,
  INTERRUPTED,
  INFEASIBLE
};

struct Options {
  bool damped;      // or else the paper's method
  bool optimal;     // the regulator, unless it is the paper's or none
  bool adapts;      // whether it becomes so once the member creeps
  double patience;  // the iterations after which a member creeps: see solver/creeping.py
  std::optional<Tracking> tracking;
  double tol, goal;     // NaN if there is no goal
  double inexactness;   // of B, per root of the damping, while quasi-Newton steps go well
  const double* probe;  // (N, m): a random pulse, from which a saddle's way down is sought

  OUTLINE Options(const Arguments& given, const Systems& systems, Index problem)
      : damped(given.number("damped")),
        optimal(given.number("optimal")),
        adapts(given.has("adapts") && given.number("adapts")),
        patience(given.has("patience") ? given.number("patience") : INFINITY),
        tol(given.number("tol")),
        goal(given.number("goal")),
        inexactness(given.number("inexactness")),
        probe(given.array<const double>("probe", {systems.sizes.samples, systems.sizes.inputs})
                  .data) {
    if (given.has("feedback_length")) tracking.emplace(given, systems, problem);
  }
};

// `SolverState` of solver/state.py, for one member. Its trajectory holds the pulse.
struct State {
  std::int64_t status, iterations, probes;
  bool fresh, feasible, newton, wants_newton;
  double cost, infidelity, dg, step_size, damping;
  std::int64_t traced;  // how many of its iterations the trace holds

  // In the order of the rows that solver/fused.py packs.
  template <class Visit>
  void for_each(Visit visit) {
    [&](auto&... fields) { (visit(fields), ...); }(status, iterations, probes, fresh, feasible,
                                                   newton, wants_newton, cost, infidelity, dg,
                                                   step_size, damping, traced);
  }
  static constexpr Index FIELDS = 13;
};

struct Tolerances {
  static constexpr double CLOSING_IN =
      1e-5;  // of the infidelity: who gains more may yet reach the goal
  static constexpr double FINAL_GAP = 1e-2;  // of the tolerance

  double noise;      // the rounding error of the cost
  double decrement;  // −Dg below this is small
  double damping;    // below this it hides no gain that the tolerance would notice
  double gap;        // what the barrier must shrink to
  bool at_floor;     // the cost is within tolerance of zero, which no pulse can beat
  bool gap_closed;

  static double least_damping(const Problem& problem) {
    return std::max(50 * problem.rounding, 2e-13);
  }

  Tolerances(const LQModel& model, const State& state, const Barrier& barrier,
             const Options& options) {
    const Problem& problem = model.problem;
    // States are off by `drift`. A cost that is a squared distance feels that the less, the smaller
    // it is.
    const double cost = std::abs(state.cost),
                 drift = 2 * problem.rounding * std::sqrt(double(problem.sizes.samples));
    const bool squared = problem.sizes.unitary && problem.sizes.complex;
    noise = drift * (cost + (squared ? std::sqrt(std::max(cost * model.cost_scale, drift * drift))
                                     : model.cost_scale));
    const double tolerance = std::isnan(options.goal)
                                 ? options.tol
                                 : std::clamp(CLOSING_IN * state.infidelity, 0.0, options.tol);
    decrement = std::max(tolerance, noise);
    damping = std::max(decrement / model.cost_scale, least_damping(problem));
    gap = std::max(FINAL_GAP * tolerance, noise);
    at_floor = cost < decrement;
    gap_closed = barrier.gap() <= 2 * gap;
  }
};

}  // namespace qpronto
