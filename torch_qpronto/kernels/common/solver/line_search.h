// The Armijo search along the projected step: g(σ) ≤ g + α σ Dg.
#pragma once

#include "feedback.h"

namespace qpronto {

struct Trial {
  Trajectory trajectory;  // empty if no trial passed
  double size, merit;     // zero and the ceiling, then
};

struct LineSearch {
  Problem& problem;
  const Trajectory& origin;
  const Feedback& feedback;
  const Barrier& barrier;
  const Reals& step;
  double decrement;  // −Dg
  double ceiling;    // the merit to beat at σ = 0
  double shortest;   // the least σ worth trying
  double armijo, shrink;

  Trial from(double size) const {
    do {
      Trial trial = corrected(size);
      if (trial.merit <= ceiling - armijo * size * decrement) return trial;
    } while ((size *= shrink) >= std::max(shortest, problem.rounding) && std::isfinite(size));
    return {{}, 0, ceiling};
  }

  // A full step doubled for as long as the merit falls, if it gained in proportion to its length.
  void extend(Trial& best, double fall) const {
    if (best.size != 1 || !(fall > PROPORTIONAL * decrement)) return;
    for (double size = 2; size <= LONGEST; size *= 2) {
      Trial next = corrected(size);
      if (!(next.merit < best.merit)) return;
      best = {std::move(next.trajectory), best.size, next.merit};
    }
  }

 private:
  static constexpr double PROPORTIONAL = 0.75, LONGEST = 64;
  static constexpr int MOST_CORRECTIONS = 6;
  static constexpr double ENOUGH =
      0.95;  // of the model's promise: such a trial needs no correction
  static constexpr double WORTHWHILE =
      0.2;  // of what was missing: after such a gain, correct again

  Trial scored(Trajectory trajectory, double size) const {
    const double merit = barrier.merit(trajectory);
    return {std::move(trajectory), size, merit};
  }

  // A trial, corrected for as long as that pays.
  OUTLINE Trial corrected(double size) const {
    Reals planned = step;
    scale(planned, size);
    Trial best = scored(feedback.project(planned), size);
    const double promise = decrement * size * (size > 1 ? 1 : 1 - size / 2);
    for (int round = 0; round < MOST_CORRECTIONS && best.merit > ceiling - ENOUGH * promise;
         round++) {
      const Reals correction = feedback.correction(best.trajectory, barrier);
      if (correction.empty()) break;
      Trial next =
          scored(problem.rollout(moved(moved(origin.controls, 1, planned), 1, correction)), size);
      const double gained = best.merit - next.merit, missing = best.merit - (ceiling - promise);
      if (gained > 0) best = std::move(next);
      if (!(gained > WORTHWHILE * missing)) break;
    }
    return best;
  }
};

}  // namespace qpronto
