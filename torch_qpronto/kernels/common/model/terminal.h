// The built-in terminal costs of model/targets/forms.py, as weighted means or tails over the
// systems. With k rows and the target τ, the overlap is o = Σ⟨τ_i|x_i⟩ / k.
#pragma once

#include "systems.h"
#include "tail.h"

namespace qpronto {

struct TerminalExpansion {
  Matrix gradient;          // (S·rows, w)
  Curvature exact, convex;  // in padded rows; the second stands in for quasi-Newton steps
  double scale;             // the mean curvature of `convex`, which gives damping its unit
};

// x and i·x, each as one padded row: the plane in which the global phase turns.
inline Matrix phase_plane(const Block& x) {
  Matrix plane = Matrix::zeros(2, x.rows * x.stride);
  copy(plane, x);
  fill_odd_rows(plane);
  return plane;
}

// The terms of a system's `Curvature`. Both rows of a plane have one.
enum Term { SPRING, ALIGNED, PLANE };

// Makes weight · vvᵀ, for both rows v of `plane`, two of a system's terms. By one thread.
inline void set_plane(const Curvature& P, Index system, double weight, const Block& plane) {
  for (Index row = 0; row < 2; row++) {
    P.weight(system, PLANE + row) = weight;
    alone::add(P.vector(system, PLANE + row), 1, plane[row], P.size);
  }
}

struct Score {
  double cost, infidelity;
};

class Terminal {
 public:
  const double* const mixture;  // the weight of each system
  const Tail tail;

  OUTLINE Terminal(const Arguments& given, const Systems& systems, Index problem)
      : mixture(
            given.array<const double>("mixture", {shared(systems.problems), systems.sizes.systems})
                .at(problem)),
        tail(given.optional<const double>("caps", {shared(systems.problems), systems.sizes.systems})
                 .at(problem),
             systems.sizes.systems),
        sizes(systems.sizes),
        form(given.count("form")),
        kets(given.count("kets", 1)),
        leaky(given.number("leaky")),
        aligned(given.number("aligned")) {
    const auto target =
        given.array<const double>("target", {shared(systems.problems), 1, sizes.rows, sizes.width});
    given.require(form <= DENSITY_DISTANCE && kets <= sizes.rows, "form or kets",
                  "is out of range");
    plane = phase_plane(Matrix::from(target.at(problem), sizes.rows, sizes.width));
    size = plane.columns;
  }

  // Of the final states.
  OUTLINE Score value(const Block& states) const {
    const Reals own = costs(states),
                infidelities =
                    Reals::of(own.size(), [&](Index at) { return infidelity_at(own[at]); });
    if (tail) return {tail.value(own), tail.value(infidelities)};
    return {dot(mixture, own.data(), own.size()), dot(mixture, infidelities.data(), own.size())};
  }

  OUTLINE Reals costs(const Block& states) const {
    const Matrix x = Matrix::copy(states);
    return Reals::of(sizes.systems, [&](Index system) { return cost_of(x.data + system * size); });
  }

  // δc of each system, for a `change` of the final states.
  Reals cost_changes(const Block& states, const Block& change) const {
    const Matrix gradient = expand(states).gradient;
    return Reals::of(sizes.systems, [&](Index system) {
      const double weighted =
          alone::dot(gradient.data + system * size, change.data + system * size, size);
      return mixture[system] > 0 ? weighted / mixture[system] : 0;
    });
  }

  OUTLINE TerminalExpansion expand(const Block& states, const Weighting& weighting = {}) const {
    const double* weights = weighting ? weighting.multipliers.data() : mixture;
    TerminalExpansion result{Matrix::zeros(states.rows, states.columns),
                             {sizes.systems, size},
                             {sizes.systems, size},
                             0};
    for_each(sizes.systems, [&](Index system) {
      expand_one(system, weights[system], states.data + system * size, result);
    });
    const Curvature& P = result.convex;
    const double traces = sum_of(P.weights.size(), [&](Index term) {
      return P.weights[term] * alone::dot(&P.vectors[term * size], &P.vectors[term * size], size);
    });
    result.scale = sum(P.scales) + traces / (sizes.rows * sizes.width);
    if (result.scale <= 0) result.scale = 1;
    if (weighting) add_ties(weighting, result);
    return result;
  }

 private:
  enum Form { FREE_PHASE, FIXED_PHASE, CHANNEL_FIDELITY, DENSITY_DISTANCE };

  static constexpr double LEAST_CURVATURE = 0.1, LEAST_OVERLAP = 0.05;

  Sizes sizes;
  Index form, kets;
  bool leaky, aligned;
  Matrix plane;  // τ and iτ
  Index size;    // of one system's padded state

  // What follows is the work of one thread on one system, but for `add_ties`.

  // Re o, or with `part` 1, Im o.
  double overlap(const double* x, Index part = 0) const {
    return alone::dot(plane[part], x, size) / sizes.rows;
  }
  double squared_target() const { return alone::dot(plane[0], plane[0], size); }

  // x ← x − oτ for a free phase, and else x − τ.
  void to_residual(double* x) const {
    const double real = form == FREE_PHASE ? overlap(x) : 1,
                 imaginary = form == FREE_PHASE ? overlap(x, 1) : 0;
    alone::add(x, -real, plane[0], size);
    alone::add(x, -imaginary, plane[1], size);
  }

  // It overwrites x.
  double cost_of(double* x) const {
    const double k = sizes.rows;
    if (form == CHANNEL_FIDELITY) return kets * (1 - overlap(x)) / 2;
    if (leaky && form == FREE_PHASE)
      return k * (1 - (overlap(x) * overlap(x) + overlap(x, 1) * overlap(x, 1))) / 2;
    if (leaky && form == FIXED_PHASE) return k * (1 - overlap(x));
    to_residual(x);
    return alone::dot(x, x, size) / (form == DENSITY_DISTANCE ? 4 * squared_target() : 2);
  }

  double infidelity_at(double cost) const {
    if (form != FIXED_PHASE) return 2 * cost / kets;
    const double gap = std::min(cost / kets, 1.0);  // 1 − max(0, Re o)
    return gap * (2 - gap);
  }

  // From the sum with the multipliers for weights, to the gradient Σ pull g and the Hessian's
  // further Σ d ggᵀ − (Σ d g)(Σ d g)ᵀ / Σd, where g is the gradient of one system's cost.
  void add_ties(const Weighting& weighting, TerminalExpansion& result) const {
    Curvature &exact = result.exact, &convex = result.convex;
    const Reals tie(sizes.systems * size);
    for_each(sizes.systems, [&](Index system) {
      if (!(weighting.multipliers[system] > 0)) return;
      const double stiffness = weighting.stiffness[system];
      exact.weight(system, SPRING) = convex.weight(system, SPRING) = stiffness;
      for (Index i = 0, at = system * size; i < size; i++, at++) {
        const double own = result.gradient.data[at] / weighting.multipliers[system];
        exact.vector(system, SPRING)[i] = convex.vector(system, SPRING)[i] = own;
        result.gradient.data[at] = weighting.pulls[system] * own;
        tie[at] = stiffness * own;
      }
    });
    exact.tie = convex.tie = tie;
    exact.tie_weight = convex.tie_weight = -1 / weighting.total_stiffness();
  }

  void expand_one(Index system, double weight, const double* x, TerminalExpansion& result) const {
    double *gradient = result.gradient.data + system * size, &exact = result.exact.scales[system],
           &convex = result.convex.scales[system];
    if (form == FREE_PHASE) {
      expand_free_phase(system, weight, x, result);
    } else if (form == CHANNEL_FIDELITY) {
      // F is linear. Without decay the cost equals ‖x − τ‖² / 4k, which lends it a Hessian.
      const double least = std::max(LEAST_CURVATURE, 1.0 / (kets * kets));
      alone::add(gradient, -weight / (2 * kets), plane[0], size);
      convex = weight * std::clamp(overlap(x), least, 1.0) / (2 * kets);
    } else if (leaky && form == FIXED_PHASE) {
      alone::add(gradient, -weight, plane[0], size);
      convex = weight;
    } else {
      exact = convex = form == DENSITY_DISTANCE ? weight / (2 * squared_target()) : weight;
      alone::add(gradient, 1, x, size);
      to_residual(gradient);
      alone::scale(gradient, exact, size);
    }
  }

  void expand_free_phase(Index system, double weight, const double* x,
                         TerminalExpansion& result) const {
    double *gradient = result.gradient.data + system * size, convex = weight;
    double* along = result.convex.vector(system, ALIGNED);  // oτ
    alone::add(gradient, 1, x, size);
    // Twice, or rounding would leave a pull on the global phase that only damping resists.
    to_residual(gradient), to_residual(gradient);
    for (Index at = 0; at < size; at++) {
      along[at] = x[at] - gradient[at];
      gradient[at] = leaky ? -weight * along[at] : weight * gradient[at];
    }
    if (aligned && !leaky) {
      // |o| times the Hessian of the distance to τ in its nearest phase. At an angle θ from the
      // target, the projector alone steps by tan θ. This steps by sin θ.
      const double length = std::sqrt(alone::dot(along, along, size));
      convex *= std::max(length, LEAST_OVERLAP);
      alone::scale(along, 1 / std::max(length, 1e-6), size);
      result.convex.weight(system, ALIGNED) = convex;
    }
    result.exact.scales[system] = leaky ? 0 : weight;
    result.convex.scales[system] = convex;
    set_plane(result.exact, system, -weight / sizes.rows, plane);
    set_plane(result.convex, system, -convex / sizes.rows, plane);
  }
};

}  // namespace qpronto
