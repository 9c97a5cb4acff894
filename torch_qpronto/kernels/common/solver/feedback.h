// The regulators, which turn a planned step into a trajectory.
#pragma once

#include "barrier.h"
#include "lq_model.h"

namespace qpronto {

// The paper's: at the start of each block, u ← u − K (x − x_planned).
class Tracker {
 public:
  Tracker(const LQModel& model, const Tracking& tracking, bool on_trajectory = true)
      : model(model),
        condensed(model.tracker(tracking, on_trajectory)),
        riccati(condensed, Reals(condensed.inputs)),
        length(tracking.length) {}

  void add_costate_sources(const Block& sources) const {
    if (!riccati.definite) return;
    const Matrix jumps = riccati.costate_jumps(model.gradient);
    for (Index block = 1; block < jumps.rows; block++) {
      model.add_in_laboratory(block * length, jumps[block],
                              model.problem.flow.at(sources, block * length));
    }
  }

  // The pulse that `step` turns into.
  OUTLINE Reals track(const Reals& step) const {
    Problem& problem = model.problem;
    const Trajectory& origin = model.trajectory;
    if (!riccati.definite) return moved(origin.controls, 1, step);
    const Index m = problem.sizes.inputs, samples = problem.sizes.samples,
                linked = riccati.states() - model.states();
    const Matrix planned = model.response(step);
    add(planned, 1, origin.states);
    Trajectory trial = problem.begin(moved(origin.controls, 1, step));
    Reals correction(m);
    for (Index first = 0; first < samples; first += length) {
      const Matrix deviation = Matrix::copy(problem.flow.at(trial.states, first));
      add(deviation, -1, problem.flow.at(planned, first));
      const Matrix error = model.coordinates(first, deviation, linked);
      // Where samples are linked, the last input is a state too.
      add(error.data + model.states(), -1, &correction[correction.size() - m], linked);
      correction = riccati.feedback(first / length, error);
      add(&trial.controls[first * m], -1, correction.data(), correction.size());
      problem.flow.extend(trial, first, std::min(length, samples - first));
    }
    return std::move(trial.controls);
  }

 private:
  const LQModel& model;
  Condensed condensed;
  Riccati riccati;
  Index length;
};

// The "optimal" regulator. Every input answers a trial's error e against the linear prediction,
// with the a that minimises the quasi-Newton model ½ ‖e + z(a)‖²_Q + ½ ‖a‖²_R.
class Corrector {
 public:
  const QuasiNewton factors;

  Corrector(const LQModel& model, double damping) : factors(model, damping), model(model) {}

  // The costate is then that after the quasi-Newton step.
  void add_costate_sources(const Block& sources) const {
    if (!factors.definite) return;
    const auto [final, along] =
        model.state_gradient_at(model.weighed_response(factors.solve(model.gradient)));
    if (along) add(sources, 1, along);
    add(sources.part(sources.rows - final.rows, final.rows), 1, final);
  }

  Reals correction(const Trajectory& trial, const Barrier& barrier) const {
    if (!factors.definite) return {};
    const Trajectory& origin = model.trajectory;
    const Matrix error = model.weighed_response(moved(origin.controls, -1, trial.controls));
    const Index first = trial.states.rows - error.rows;
    add(error, -1, origin.states.part(first, error.rows));
    add(error, 1, trial.states.part(first, error.rows));
    const auto [final, along] = model.state_gradient_at(error);
    if (const Matrix pull = barrier.curvature_pull(origin, trial)) add(along, 1, pull);
    return factors.solve(model.through_states(final, along));
  }

 private:
  const LQModel& model;
};

// One of the two, or else the open loop.
struct Feedback {
  const LQModel& model;
  std::optional<Tracker> tracker;
  std::optional<Corrector> corrector;

  explicit Feedback(const LQModel& model) : model(model) {}

  // What closing the loop adds to the cost's gradient on each node.
  Matrix costate_sources() const {
    Matrix sources = Matrix::zeros(model.trajectory.states.rows, model.trajectory.states.columns);
    if (tracker) tracker->add_costate_sources(sources);
    if (corrector) corrector->add_costate_sources(sources);
    return sources;
  }

  // A tracked pulse is rolled out anew, so that its figures are those of any other rollout.
  Trajectory project(const Reals& step) const {
    return model.problem.rollout(tracker ? tracker->track(step)
                                         : moved(model.trajectory.controls, 1, step));
  }

  // What to add to the planned pulse, given what became of a trial. Empty if there is no advice.
  Reals correction(const Trajectory& trial, const Barrier& barrier) const {
    return corrector ? corrector->correction(trial, barrier) : Reals();
  }
};

}  // namespace qpronto
