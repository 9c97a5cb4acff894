// The mean over the worst part of an ensemble and its barrier form, as model/targets/tail.py
// explains them: t + Σ ρ (e − ν log e − ν log s) at the best level t, excesses e and slacks s.
#pragma once

#include "../linalg/buffer.h"

namespace qpronto {

// The barrier form's derivatives in the systems' costs. Its Hessian is diag(d) − ddᵀ / Σd.
struct Weighting {
  Reals pulls, multipliers, stiffness;  // all empty for a plain mean

  explicit operator bool() const { return !pulls.empty(); }
  double total_stiffness() const { return sum(stiffness); }
};

class Tail {
 public:
  const Index count;  // of systems, or zero if their costs count by their mean

  Tail(const double* caps, Index systems)
      : count(caps ? systems : 0),
        caps(caps),
        total(sum_of(count, [&](Index at) { return caps[at]; })) {}

  explicit operator bool() const { return count > 0; }

  OUTLINE double value(const Reals& costs) const {
    double result = 0, left = 1;
    for (Index system : worst_first(costs)) {
      result += std::clamp(left, 0.0, caps[system]) * costs[system];
      left -= caps[system];
    }
    return result;
  }

  // The next three are for the duality gap ν Σρ.
  double smoothed(const Reals& costs, double gap) const {
    const double width = gap / total;
    const Level level = best_level(costs, gap);
    double kinks = 0;
    for (Index system = 0; system < count; system++) {
      const auto [slack, excess] = level.at(costs[system], width);
      kinks += caps[system] * (excess - std::log(slack * excess));
    }
    return level.origin + width * (level.offset + kinks);
  }

  // `duals` estimate ν / s.
  OUTLINE Weighting weighting(const Reals& costs, double gap, const double* duals) const {
    Weighting result{Reals(count), Reals(count), Reals(count)};
    const Level level = best_level(costs, gap);
    for_each(count, [&](Index system) {
      const auto [slack, excess] = level.at(costs[system], gap / total);
      const double dual = near(duals[system], 1 / slack), spare = near(1 - dual, 1 / excess);
      result.pulls[system] = caps[system] / slack;
      result.multipliers[system] = caps[system] * dual;
      result.stiffness[system] = caps[system] * total / gap / (slack / dual + excess / spare);
    });
    add(result.pulls, (1 - sum(result.pulls)) / result.total_stiffness(), result.stiffness);
    return result;
  }

  // The duals' full Newton step for these `changes` of the costs, as far as the range allows.
  void step_duals(const Reals& costs, double gap, Reals changes, double* duals) const {
    const Weighting old = weighting(costs, gap, duals);
    for (int pass = 0; pass < 2; pass++) {
      const double mean = dot(old.stiffness, changes) / old.total_stiffness();
      for_each(count, [&](Index system) { changes[system] -= mean; });
    }
    for_each(count, [&](Index system) {
      const double pull = old.pulls[system] + old.stiffness[system] * changes[system],
                   dual = std::isfinite(pull / caps[system]) ? pull / caps[system] : 0.5;
      duals[system] = std::min(std::max(dual, LEAST_DUAL_SHARE * duals[system]),
                               1 - LEAST_DUAL_SHARE * (1 - duals[system]));
    });
  }

  double even_dual() const { return 1 / total; }

 private:
  static constexpr int LEVEL_STEPS = 60;
  static constexpr double DUAL_SPREAD = 1e4, LEAST_DUAL_SHARE = 5e-3, LEVEL_TOLERANCE = 1.5e-8;

  const double* caps;  // ρ
  double total;

  struct Split {
    double slack, excess;  // in units of ν

    // e − s = `above` and 1 / s + 1 / e = 1, written so that nothing cancels.
    explicit Split(double above) {
      const double smaller = 1 + 2 / (std::abs(above) + std::sqrt(above * above + 4));
      slack = smaller + std::max(-above, 0.0);
      excess = smaller + std::max(above, 0.0);
    }
  };

  // t = origin + ν · offset, kept apart because ν may be near the rounding of t.
  struct Level {
    double origin, offset;

    Split at(double cost, double width) const { return Split((cost - origin) / width - offset); }
  };

  static double near(double estimate, double central) {
    return std::min(std::max(estimate, central / DUAL_SPREAD), central * DUAL_SPREAD);
  }

  Buffer<Index> worst_first(const Reals& costs) const {
    const auto keys =
        Reals::of(count, [&](Index at) { return std::isnan(costs[at]) ? INFINITY : costs[at]; });
    Buffer<Index> order = Buffer<Index>::unset(count);
    sort_indices(order.data(), keys.data(), count);
    return order;
  }

  // Newton's method solves 1 / Σq = 1 in a bracket, from where the exact tail ends.
  OUTLINE Level best_level(const Reals& costs, double gap) const {
    const Buffer<Index> order = worst_first(costs);
    Level level{0, 0};
    const double ends[] = {1 - 1e-5, 1 + 1e-5};
    for (double end : ends) {
      Index rank = 0;
      for (double sum = caps[order[0]]; sum < end && rank + 1 < count;) sum += caps[order[++rank]];
      level.origin += costs[order[rank]] / 2;
    }
    const double width = gap / total, equal = total - total / (total - 1);
    double lower = (costs[order[count - 1]] - level.origin) / width + equal,
           upper = (costs[order[0]] - level.origin) / width + equal;
    level.offset = std::min(std::max(0.0, lower), upper);
    for (int step = 0; step < LEVEL_STEPS; step++) {
      double sum = 0, rate = 0;
      for (Index system = 0; system < count; system++) {
        const auto [slack, excess] = level.at(costs[system], width);
        sum += caps[system] / slack;
        rate += caps[system] / (slack * slack + excess * excess);
      }
      if (!(std::abs(sum - 1) > LEVEL_TOLERANCE)) break;
      (sum > 1 ? lower : upper) = level.offset;
      level.offset += sum * (sum - 1) / rate;
      if (!(level.offset >= lower && level.offset <= upper)) level.offset = (lower + upper) / 2;
    }
    return level;
  }
};

}  // namespace qpronto
