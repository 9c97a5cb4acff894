// How far to try, and what the damping and the barrier learn from a step: solver/methods.py and
// solver/barrier/tightening.py, which give the reasons for these constants.
#pragma once

#include "direction.h"
#include "state.h"

namespace qpronto {

constexpr double PLATEAU = 1 - 1e-4;  // an infidelity at which the cost may be flat to a high order

struct Method {
  double armijo, shrink;
  double shortest;  // the least step size tried, relative to the first
};

constexpr Method DAMPED{1e-3, 0.5, 1e-2}, PAPER{0.4, 0.7, 1e-8};

struct StepResult {
  double size;     // zero if the search failed
  double longest;  // the first size tried
  double fall;     // of the merit
};

// σ = min(1, reach · ‖x_0‖ / max‖z‖), for the system that moves most.
OUTLINE inline double size_for_reach(double reach, const LQModel& model, const Reals& step) {
  const Block initial = model.problem.flow.initial.part(0, model.problem.sizes.rows);
  const Matrix z = model.response(step);
  const Index each = initial.rows * z.stride;
  const double largest = max_of(z.rows / initial.rows, 0, [&](Index block) {
    return alone::dot(z.data + block * each, z.data + block * each, each);
  });
  return std::min(1.0, reach * std::sqrt(dot(initial, initial) / largest));
}

// A barely definite Newton model would leap to another valley. On a plateau either model is flat,
// and any pulse passes the Armijo test, however absurd.
inline double first_damped_size(const LQModel& model, const Direction& direction) {
  constexpr double LONGEST_STEP = 30, PLATEAU_STEP = 5;  // in natural units of the inputs
  const Problem& problem = model.problem;
  const Reals natural = Reals::of(problem.sizes.inputs, [&](Index a) {
    return 1 / (problem.unit[a] * problem.unit[a] * problem.sizes.values());
  });
  const double allowed =
      std::max(std::sqrt(squared_norm(model.trajectory.controls, natural)),
               model.trajectory.infidelity > PLATEAU ? PLATEAU_STEP : LONGEST_STEP);
  const double size = direction.newton ? size_for_reach(1, model, direction.step) : 1;
  return std::fmin(size, allowed / std::sqrt(squared_norm(direction.step, natural)));
}

// Nielsen's rule in the ratio of gain to promise, times the root of the cost's ratio.
inline void adapt_damping(State& state, const LQModel& model, const Direction& direction,
                          const StepResult& step) {
  constexpr double NEWTON_BELOW = 0.05, HELD_BACK = 3, FASTEST_EASING = 0.1, NEWTON_EASING = 1e-3,
                   LEAST_REMAINDER = 1e-2, BLOCKED = 0.3;
  auto or_one = [](double value) { return std::isnan(value) ? 1 : value; };
  const double before = std::abs(state.cost), decrement = direction.decrement;
  const double curvature =
      decrement - direction.damping * squared_norm(direction.step, model.metric);
  const double ratio = or_one(step.fall / (step.size * (decrement - step.size * curvature / 2)));
  const double least = model.problem.limits || model.problem.terminal.tail ? LEAST_REMAINDER : 0;
  const double remainder = step.fall > before
                               ? LEAST_REMAINDER
                               : std::clamp(or_one((before - step.fall) / before), least, 1.0);

  const double centred = 2 * std::clamp(ratio, 0.0, 1.0) - 1,
               error = std::max(10 * std::abs(ratio - 1), NEWTON_EASING);
  double factor = direction.newton && error < FASTEST_EASING
                      ? error
                      : std::max(1 - centred * centred * centred, FASTEST_EASING);
  factor = step.size <= BLOCKED ? 3 : factor * std::sqrt(remainder);
  if (step.size != step.longest) factor = 2 / std::max(step.size / step.longest, DAMPED.shortest);

  state.damping = std::max(direction.damping * factor, model.problem.rounding);
  state.wants_newton =
      decrement < NEWTON_BELOW * before && (direction.newton || !(ratio > HELD_BACK));
}

// Shrinks μ once its own problem is nearly solved, and raises ρ if that solution is infeasible.
// Returns whether ρ can rise no further.
inline bool tighten(Barrier& barrier, const Trajectory& trajectory, const State& state,
                    const Tolerances& tolerances) {
  constexpr double SOLVED = 0.05, HIDDEN_STEP = 2, FULL_STEP = 0.9, SHORT_STEP = 0.3,
                   LEAST_SHRINK = 1e-2, MOST_SHRINK = 0.2, REGROWTH = 0.1, LARGEST_GAP = 0.5,
                   SETTLED = 1e-3, LARGEST_PENALTY = 1e4, PENALTY_GROWTH = 10;
  const bool feasible = barrier.is_feasible(trajectory);
  const double before = barrier.gap(), cost = std::abs(trajectory.cost);
  const double penalty_cost = feasible ? 0 : barrier.penalty_cost(trajectory),
               size = cost + penalty_cost;
  const double left = state.dg + HIDDEN_STEP * std::sqrt(state.dg * state.damping);
  const bool solved =
      (left < SOLVED * before && state.step_size >= FULL_STEP) || state.dg < tolerances.decrement;

  double gap = before;
  if (solved) {
    gap *= std::fmax(std::fmin(std::sqrt(gap / size), MOST_SHRINK), LEAST_SHRINK);
  } else if (state.step_size < SHORT_STEP) {
    gap = std::fmax(gap, REGROWTH * state.dg);
  }
  gap = std::min(gap, LARGEST_GAP * size);

  const bool infeasible = !feasible && barrier.penalty > LARGEST_PENALTY * std::max(cost, 1.0);
  const bool settled = solved || left < SETTLED * cost + penalty_cost;
  if (settled && !feasible && !infeasible && barrier.gives_way()) barrier.penalty *= PENALTY_GROWTH;
  barrier.set_gap(std::max(gap, tolerances.gap));
  if (gap > 2 * before) barrier.recentre(trajectory);
  return infeasible;
}

}  // namespace qpronto
