// One iteration of Q-PRONTO for one member. solver/iteration.py is its reference, and the tests
// compare the two step by step.
#pragma once

#include "line_search.h"
#include "step_control.h"

namespace qpronto {

class Member {
 public:
  State state;
  Barrier barrier;
  Trajectory trajectory;

  Member(Problem& problem, const Options& options, const State& state, Reals controls)
      : state(state),
        barrier(problem),
        trajectory(problem.rollout(std::move(controls))),
        problem(problem),
        options(options) {}

  // Scores a pulse that is new. It may meet the goal as it is.
  void assess() {
    barrier.start(trajectory);
    state.fresh = false;
    conclude({});
  }

  void iterate() {
    const double damping =
        options.damped ? std::max(state.damping, Tolerances::least_damping(problem)) : 0;
    // An error ε in B moves a damped step by at most ε / √μ of itself, so far from a minimum the
    // series for B may stop early. Any claim to be near one is made with the exact gradient.
    const double rough =
        state.wants_newton ? 0 : options.inexactness * std::sqrt(std::min(damping, 1e-3));
    if (!(rough > EXACT && iterate(damping, rough))) iterate(damping, EXACT);
  }

 private:
  static constexpr double EXACT = LQModel::EXACT;
  static constexpr int NEWTON_ATTEMPTS = 8, PLATEAU_PROBES = 5;
  static constexpr double LEAST_SHIFT = 0.01;  // of the last −Dg
  static constexpr double PROBE_GROWTH = 3, SHORTEST_ESCAPE = 1e-3, LARGEST_DAMPING = 1e8;
  static constexpr double SLOPE_SHARE = 2, NEWTON_UP_TO = 0.5;

  // What an iteration found out, from which the status follows.
  struct Findings {
    bool stalled = false, stationary = false, infeasible = false, not_finite = false;
  };

  Problem& problem;
  const Options& options;

  // False, with nothing changed, if B was too rough.
  OUTLINE bool iterate(double damping, double tolerance) {
    const LQModel model(problem, trajectory, barrier.expand(trajectory), tolerance);
    const Tolerances tolerances(model, state, barrier, options);
    Feedback feedback(model);
    if (options.tracking) {
      feedback.tracker.emplace(model, *options.tracking);
    } else if (options.optimal || (options.adapts && creeping())) {
      feedback.corrector.emplace(model, damping);
    }
    NewtonModel newton(model, feedback);
    Direction direction = descent_direction(model, feedback, newton, damping);
    if (tolerance > EXACT && direction.decrement < tolerances.decrement) return false;

    const bool leaving = check_stationary(direction, model, newton, tolerances);
    const bool stationary = direction.decrement < tolerances.decrement && !leaving;
    const double before = barrier.merit(trajectory),
                 longest = first_size(model, direction, leaving);
    // A last step only polishes, so it gets one trial. Leaving a saddle must gain more than tol.
    const Method& method = options.damped ? DAMPED : PAPER;
    const double shortest = stationary        ? 1
                            : leaving         ? SHORTEST_ESCAPE
                            : direction.found ? method.shortest
                                              : 1;
    const double ceiling = leaving ? before - tolerances.decrement : before + tolerances.noise;
    const LineSearch line{problem,        trajectory,          feedback, barrier,
                          direction.step, direction.decrement, ceiling,  shortest * longest,
                          method.armijo,  method.shrink};
    Trial trial = line.from(longest);
    const double fall = before - trial.merit;
    if (creeping() && !barrier && direction.newton && !stationary) line.extend(trial, fall);

    Findings findings = learn(model, direction, {trial.size, longest, fall}, leaving, tolerances);
    findings.stationary |= stationary;
    if (barrier) {
      const Trajectory& next = trial.size > 0 ? trial.trajectory : trajectory;
      barrier.after_step(trajectory, next, trial.size);
      if (problem.terminal.tail)
        barrier.after_step(trajectory, model.weighed_response(direction.step), trial.size);
      findings.infeasible = tighten(barrier, next, state, tolerances);
      findings.stationary &= tolerances.gap_closed || tolerances.at_floor;
    }
    if (trial.size > 0) trajectory = std::move(trial.trajectory);
    conclude(findings);
    return true;
  }

  Direction descent_direction(const LQModel& model, const Feedback& feedback, NewtonModel& newton,
                              double damping) const {
    if (state.wants_newton || !options.damped) {
      const double shift = std::fmax(damping, LEAST_SHIFT * state.dg / model.cost_scale);
      Direction direction =
          options.damped ? newton.direction(shift, NEWTON_ATTEMPTS) : newton.direction(0, 1);
      if (direction.found) return direction;
    }
    if (feedback.corrector)
      return solving(feedback.corrector->factors, model.gradient, damping, false);
    return solving(QuasiNewton(model, damping), model.gradient, damping, false);
  }

  bool creeping() const { return state.iterations >= options.patience; }

  // Has yet to find any overlap with the target, and has longer probes left to try.
  bool on_plateau() const { return state.probes < PLATEAU_PROBES && state.infidelity > PLATEAU; }

  // A small −Dg proves nothing under damping or at a saddle. Replaces `direction` by the undamped
  // Newton step or by a way out, and returns whether it is the second.
  bool check_stationary(Direction& direction, const LQModel& model, NewtonModel& newton,
                        const Tolerances& tolerances) const {
    const bool flat = on_plateau() || (state.iterations == 0 && !(state.infidelity < 0.5));
    const bool proven = direction.newton && direction.damping <= tolerances.damping && !flat;
    if (!(direction.decrement < tolerances.decrement) || proven || tolerances.at_floor ||
        !tolerances.gap_closed)
      return false;
    const double known_shift = direction.newton ? direction.damping : 0;
    direction = newton.direction(tolerances.damping, 1);
    if (direction.found && !flat) return false;

    const Reals probe = Reals::of(problem.sizes.values(), [&](Index at) {
      return options.probe[at] / std::sqrt(model.metric[at % model.metric.size()]);
    });
    const double angle = on_plateau() ? std::pow(PROBE_GROWTH, double(state.probes)) : 1;
    const double shift = std::max(tolerances.damping, known_shift / (SHIFT_GROWTH * SHIFT_GROWTH));
    direction = newton.most_negative_curvature(model.unpinned(probe), shift,
                                               model.cost_scale * angle * angle,
                                               creeping() && !flat ? SLOPE_SHARE : 0);
    return true;
  }

  double first_size(const LQModel& model, const Direction& direction, bool leaving) const {
    const double size = leaving && on_plateau() && state.probes > 0 ? 1
                        : options.damped ? first_damped_size(model, direction)
                                         : size_for_reach(0.6, model, direction.step);
    return std::min(size, barrier.step_to_boundary(trajectory.controls, direction.step));
  }

  Findings learn(const LQModel& model, const Direction& direction, const StepResult& step,
                 bool leaving, const Tolerances& tolerances) {
    const bool probing = leaving && on_plateau(),
               failed = step.size == 0;  // a longer probe follows a failed one
    if (options.damped) adapt_damping(state, model, direction, step);
    if (creeping() && !problem.sizes.unitary && !leaving) {
      state.wants_newton |= direction.newton
                                ? direction.decrement < NEWTON_UP_TO * std::abs(state.cost)
                                : step.size < step.longest;
    }
    state.iterations++;
    state.probes += leaving;
    state.dg = direction.decrement;
    state.step_size = step.size;
    state.newton = direction.newton;

    Findings findings;
    findings.stalled = (options.damped ? state.damping > LARGEST_DAMPING : failed) && !probing;
    // A search may fail on rounding alone when −Dg is near the noise.
    findings.stationary =
        failed && (leaving ? !probing : direction.decrement < 30 * tolerances.noise);
    findings.not_finite = !std::isfinite(sum(model.gradient));
    return findings;
  }

  // Notes the pulse's figures, and decides the status.
  void conclude(const Findings& findings) {
    state.cost = trajectory.cost;
    state.infidelity = trajectory.infidelity;
    state.feasible = barrier.is_feasible(trajectory);
    double* const stored[] = {&state.cost,    &state.infidelity, &state.dg,       &state.step_size,
                              &state.damping, &barrier.weight,   &barrier.penalty};
    for (double* value : stored) *value = problem.rounded(*value);  // as a checkpoint holds it
    problem.round(barrier.multipliers);

    if (!std::isfinite(state.cost)) {
      state.status = NOT_FINITE;
    } else if (findings.stationary && state.feasible && !findings.not_finite) {
      state.status = CONVERGED;
    } else if (state.feasible && state.infidelity <= options.goal) {
      state.status = REACHED;
    } else if (findings.not_finite) {
      state.status = NOT_FINITE;
    } else if (findings.stationary && findings.infeasible) {
      state.status = INFEASIBLE;
    } else if (findings.stalled) {
      state.status = STALLED;
    }
  }
};

}  // namespace qpronto
