// The primal-dual interior-point method of solver/barrier/, which explains it.
//
// A limit on the inputs has the slack s = −c, and adds μ (s − 1 − log s) up to s = 1. A limit on
// the states is relaxed to c ≤ t at the price ρt, and adds ρt − μ log(t − c) − μ log t at the best
// t.
#pragma once

#include "../model/problem.h"

namespace qpronto {

// 2a − b.
inline Reals mirrored(const Reals& a, const Reals& b) { return moved(moved(a, 1, a), -1, b); }

inline Matrix mirrored(const Block& a, const Block& b) {
  Matrix result = Matrix::copy(a);
  add(result, 1, a);
  add(result, -1, b);
  return result;
}

// Without limits or a worst case it adds nothing, and lets every step pass.
class Barrier {
 public:
  Reals multipliers;               // λ, and then the duals of a worst case
  double weight = 0, penalty = 0;  // μ and ρ

  explicit Barrier(const Problem& problem)
      : problem(problem),
        tail(problem.terminal.tail),
        limits(problem.limits ? &*problem.limits : nullptr) {}

  explicit operator bool() const { return limits || tail; }

  // About how much the barrier raises the optimal cost.
  double gap() const { return limits ? weight * limits->live_count : weight; }
  void set_gap(double gap) { weight = limits ? gap / limits->live_count : gap; }

  // The gap starts wide for a guess with room, and narrow for one on its limits.
  OUTLINE void start(const Trajectory& trajectory) {
    if (!*this) return;
    const double size =
        std::max(std::isnan(trajectory.cost) ? 1 : std::abs(trajectory.cost), LEAST_FIRST_COST);
    const Reals& c = trajectory.limit_values;
    // A worst case alone starts narrow.
    const double room = min_of(count(), limits ? 1 : 0, [&](Index at) { return std::abs(c[at]); });
    set_gap(std::clamp(WIDE_GAP * room / ROOMY_SLACK, NARROW_GAP, WIDE_GAP) * size);
    if (limits) penalty = std::max(size, 1.0) / (problem.sizes.samples + 1);
    const Reals centre = central(c);
    multipliers = Reals::of(count() + tail.count,
                            [&](Index at) { return at < count() ? centre[at] : tail.even_dual(); });
    if (!tail) return;
    tail.step_duals(costs(trajectory), gap(), Reals(tail.count), duals());
  }

  bool is_feasible(const Trajectory& trajectory) const {
    const double tolerance = problem.rounding > 1e-10 ? 1e-5 : 1e-9;
    return !any_of(count(), [&](Index at) { return !(trajectory.limit_values[at] <= tolerance); });
  }

  // What the search lowers. It is NaN unless it is finite.
  OUTLINE double merit(const Trajectory& trajectory) const {
    double total = sum_of(count(), [&](Index at) {
      const auto [slack, excess] = slacks(at, trajectory.limit_values[at]);
      if (limits->on_states[at])
        return penalty * excess - weight * (std::log(excess) + std::log(slack));
      return slack >= 1 ? 0 : weight * (slack - 1 - std::log(slack));
    });
    total += trajectory.cost;
    if (tail) {
      const Reals own = costs(trajectory);
      total += tail.smoothed(own, gap()) - tail.value(own);
    }
    return std::isfinite(total) ? total : NAN;
  }

  OUTLINE Expansion expand(const Trajectory& trajectory) const {
    Expansion expansion(problem.sizes);
    if (tail) expansion.weighting = tail.weighting(costs(trajectory), gap(), duals());
    if (!limits) return expansion;
    Reals pulls = central(trajectory.limit_values);
    for_each(count(), [&](Index at) {
      if (!limits->on_states[at]) pulls[at] = std::max(pulls[at] - weight, 0.0);
    });
    limits->expand(trajectory.controls, trajectory.states, pulls, multipliers,
                   stiffness(trajectory.limit_values), expansion);
    return expansion;
  }

  // The gradient in the states that a step meets where a limit curves under its tangent.
  Matrix curvature_pull(const Trajectory& old, const Trajectory& trial) const {
    if (!limits || !limits->any_on_states()) return {};
    const Reals behind = limits->values(old.controls, mirrored(old.states, trial.states));
    Reals pulls = stiffness(old.limit_values);
    for_each(count(), [&](Index at) {
      pulls[at] *= (behind[at] + trial.limit_values[at]) / 2 - old.limit_values[at];
    });
    Expansion expansion(problem.sizes);
    limits->add_state_gradient(old.states, pulls, expansion);
    return std::move(expansion.state_gradient);
  }

  // The largest size, up to 1, that leaves each limit on the inputs a little slack. Each c is taken
  // for a parabola along the step.
  double step_to_boundary(const Reals& controls, const Reals& step) const {
    if (!limits) return 1;
    const Reals behind = limits->values(moved(controls, -1, step)), here = limits->values(controls),
                ahead = limits->values(moved(controls, 1, step));
    return min_of(count(), 1, [&](Index at) {
      const double slope = (ahead[at] - behind[at]) / 2,
                   bend = std::max((ahead[at] + behind[at]) / 2 - here[at], 0.0);
      const double room = -BOUNDARY_FRACTION * here[at];
      return slope + bend > room ? 2 * room / (slope + std::sqrt(slope * slope + 4 * bend * room))
                                 : 1;
    });
  }

  // Takes the multipliers' full Newton step, as far as it keeps them in range.
  void after_step(const Trajectory& old, const Trajectory& next, double size) {
    if (!limits) return;
    const Reals pulls = central(old.limit_values), weights = stiffness(old.limit_values),
                centre = central(next.limit_values);
    // A central difference: the curvature of c would be mistaken for a push against the limit.
    const Reals behind =
        limits->values(mirrored(old.controls, next.controls),
                       limits->any_on_states() ? mirrored(old.states, next.states) : Matrix());
    for_each(count(), [&](Index at) {
      const double change = size > 0 ? (next.limit_values[at] - behind[at]) / (2 * size) : 0;
      double stepped =
          std::max(pulls[at] + weights[at] * change, LEAST_DUAL_SHARE * multipliers[at]);
      stepped = std::min(std::max(stepped, centre[at] / DUAL_SPREAD), centre[at] * DUAL_SPREAD);
      const double ceiling = penalty - LEAST_DUAL_SHARE * (penalty - multipliers[at]);
      multipliers[at] = limits->on_states[at] ? std::min(stepped, ceiling) : stepped;
    });
  }

  // The same for the duals of a worst case, whose step moves the states by `response`.
  void after_step(const Trajectory& old, const Block& response, double size) {
    const Block final = problem.final_states(old);
    Reals changes =
        problem.terminal.cost_changes(final, response.part(response.rows - final.rows, final.rows));
    scale(changes, size > 0);
    tail.step_duals(costs(old), gap(), std::move(changes), duals());
  }

  // After μ has grown: multipliers that lag behind it would make the next step overshoot.
  void recentre(const Trajectory& trajectory) {
    const Reals centre = central(trajectory.limit_values);
    for_each(count(), [&](Index at) { multipliers[at] = std::max(multipliers[at], centre[at]); });
  }

  // What the broken limits on the states add to the cost.
  double penalty_cost(const Trajectory& trajectory) const {
    return sum_of(count(),
                  [&](Index at) { return penalty * std::max(trajectory.limit_values[at], 0.0); });
  }

  // Whether a limit on the states is worth breaking at the present price.
  bool gives_way() const {
    return any_of(count(),
                  [&](Index at) { return limits->on_states[at] && 2 * multipliers[at] > penalty; });
  }

 private:
  static constexpr double NARROW_GAP = 1e-3, WIDE_GAP = 0.3, ROOMY_SLACK = 1e-2,
                          LEAST_FIRST_COST = 1e-12;
  static constexpr double BOUNDARY_FRACTION = 0.9;  // of its slack, that a step may use
  static constexpr double LEAST_DUAL_SHARE = 5e-3;  // of a multiplier, that a step must leave
  static constexpr double DUAL_SPREAD = 1e4;        // how far a multiplier may stray from μ / s

  const Problem& problem;
  const Tail& tail;
  const Limits* limits;

  Index count() const { return limits ? limits->count : 0; }

  double* duals() const { return multipliers.data() + count(); }

  Reals costs(const Trajectory& trajectory) const {
    return problem.terminal.costs(problem.final_states(trajectory));
  }

  struct Slacks {
    double slack, excess;  // t − c and t
  };

  // The smaller is written so that nothing cancels.
  Slacks slacks(Index at, double c) const {
    if (!limits->on_states[at]) return {-c, 0};
    const double product = penalty * std::abs(c), twice = 2 * weight;
    const double smaller =
        (twice + twice * twice / (product + std::hypot(product, twice))) / (2 * penalty);
    return {smaller + std::max(-c, 0.0), smaller + std::max(c, 0.0)};
  }

  // μ / s.
  OUTLINE Reals central(Reals values) const {
    for_each(count(), [&](Index at) { values[at] = weight / slacks(at, values[at]).slack; });
    return values;
  }

  // The primal-dual stand-in for the merit's second derivative in each c.
  OUTLINE Reals stiffness(Reals values) const {
    for_each(count(), [&](Index at) {
      const auto [slack, excess] = slacks(at, values[at]);
      double softness = slack / multipliers[at];
      if (limits->on_states[at])
        softness += excess / std::max(penalty - multipliers[at], weight / (DUAL_SPREAD * excess));
      values[at] = 1 / softness;
    });
    return values;
  }
};

}  // namespace qpronto
