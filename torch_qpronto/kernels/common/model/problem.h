// One problem of a batch, and its trajectories.
#pragma once

#include <flow.h>

#include "limits.h"
#include "terminal.h"

namespace qpronto {

class Problem {
 public:
  const Index index;
  const Sizes sizes;
  const double rounding;  // of the pulse's precision; the arithmetic is in double precision anyway
  const double step;      // dt
  const double* const unit;  // the constant value of each input that turns the state by a radian
  Flow flow;
  const Terminal terminal;
  const TangentSpace tangent;
  Costs costs;
  std::optional<Limits> limits;

  OUTLINE Problem(const Arguments& given, const Systems& systems, Index index,
                  Relay* relay = nullptr)
      : index(index),
        sizes(systems.sizes),
        rounding(given.number("rounding")),
        step(*systems.length.at(index) * sizes.pieces),
        unit(given.array<const double>("unit", {shared(systems.problems), sizes.inputs}).at(index)),
        flow(given, systems, index, unit, relay),
        terminal(given, systems, index),
        tangent(sizes, flow.at(flow.initial, 0, 0), rounding, !given.has("curve")),
        costs(given, systems, index) {
    given.require(systems.initial.shape[1] == 1, "initial", "must be the same for all systems");
    if (given.count("limits")) limits.emplace(given, systems, index);
  }

  // To the pulse's precision.
  double rounded(double value) const { return rounding > 1e-10 ? double(float(value)) : value; }
  void round(const Reals& values) const {
    if (rounding > 1e-10)
      for_each(values.size(), [&](Index at) { values[at] = rounded(values[at]); });
  }

  const bool* pinned() const { return limits ? limits->pinned : nullptr; }
  Block final_states(const Trajectory& trajectory) const {
    return flow.at(trajectory.states, sizes.samples);
  }

  OUTLINE Trajectory rollout(Reals controls) {
    Trajectory trajectory = begin(std::move(controls));
    round(trajectory.controls);
    flow.roll_out(trajectory);
    const Score score = terminal.value(final_states(trajectory));
    trajectory.cost = score.cost + costs.value(trajectory.controls, trajectory.states);
    trajectory.infidelity = score.infidelity;
    if (limits) trajectory.limit_values = limits->values(trajectory.controls, trajectory.states);
    return trajectory;
  }

  // With room for the steps and states, which the flow has yet to fill.
  Trajectory begin(Reals controls) const {
    return {std::move(controls), {}, nullptr, flow.unset_steps(), flow.first_states(), 0, 0, {}};
  }
};

}  // namespace qpronto
