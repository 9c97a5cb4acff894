// Search directions: Newton where its model has a minimum, else quasi-Newton, or a way off a
// saddle.
#pragma once

#include "feedback.h"

namespace qpronto {

constexpr double SHIFT_GROWTH = 4;

struct Direction {
  Reals step;
  double decrement;  // −Dg
  double damping;
  bool newton;
  bool found;  // false if the model had no minimum
};

template <class Factorisation>
Direction solving(const Factorisation& factors, const Reals& gradient, double damping,
                  bool newton) {
  if (factors.definite) {
    Reals step = factors.solve(gradient);
    const double decrement = -dot(gradient, step);
    if (decrement < 0) scale(step, -1);  // errors turned it uphill
    if (std::isfinite(decrement))
      return {std::move(step), std::abs(decrement), damping, newton, true};
  }
  return {Reals(gradient.size()), NAN, damping, newton, false};
}

// Σ metric_a v_a².
inline double squared_norm(const Reals& step, const Reals& metric) {
  const Index m = metric.size();
  return sum_of(step.size() / m, [&](Index j) {
    double total = 0;
    for (Index a = 0; a < m; a++) total += metric[a] * step[j * m + a] * step[j * m + a];
    return total;
  });
}

// The exact Hessian of the cost after projection. It is made when it is first needed.
class NewtonModel {
 public:
  NewtonModel(const LQModel& model, const Feedback& feedback) : model(model), feedback(feedback) {}

  // Where the model is indefinite, its damping is raised until it is not.
  OUTLINE Direction direction(double damping, int attempts) {
    for (;; damping *= SHIFT_GROWTH) {
      Direction direction = solving(factorise(damping), model.gradient, damping, true);
      if (direction.found || --attempts == 0) return direction;
    }
  }

  // Inverse iteration on the barely definite model, from `step` to one of this squared `norm`.
  // A `share` of the damped Newton step is added, which the same iteration frees of its stiff
  // parts.
  Direction most_negative_curvature(Reals step, double damping, double norm, double share) {
    const Direction shifted = direction(damping, SHIFT_ATTEMPTS);
    const Riccati factors = factorise(shifted.damping);
    auto softest = [&](Reals step) {
      for (int round = 0; factors.definite && round < INVERSE_ITERATIONS; round++) {
        for_each(step.size(),
                 [&](Index at) { step[at] *= model.metric[at % model.metric.size()]; });
        step = factors.solve(step);
        scale(step, std::sqrt(norm / squared_norm(step, model.metric)));
      }
      for_each(step.size(), [&](Index at) {
        if (!factors.definite || !std::isfinite(step[at])) step[at] = 0;
      });
      if (dot(model.gradient, step) > 0) scale(step, -1);
      return step;
    };
    step = softest(std::move(step));
    if (share > 0) {
      add(step, share, softest(shifted.step));
      if (const double size = squared_norm(step, model.metric)) scale(step, std::sqrt(norm / size));
    }
    const double rise = dot(model.gradient, step);
    return {std::move(step), std::abs(rise), shifted.damping, false, shifted.found};
  }

 private:
  static constexpr int SHIFT_ATTEMPTS = 30, INVERSE_ITERATIONS = 6;

  const LQModel& model;
  const Feedback& feedback;
  std::optional<Condensed> condensed;

  OUTLINE Riccati factorise(double damping) {
    if (!condensed) condensed.emplace(model.newton(feedback.costate_sources()));
    return Riccati(*condensed, model.shift(damping));
  }
};

}  // namespace qpronto
