// The Hessian of a terminal cost. For each system it is a multiple of the identity plus Σ σ vvᵀ.
// A worst case adds a tie: one more such term, whose v covers all systems.
#pragma once

#include "matrix.h"

namespace qpronto {

// out += weight · (v·x) v, by one thread.
inline void add_along(double* out, double weight, const double* v, const double* x, Index size) {
  if (weight != 0) alone::add(out, weight * alone::dot(v, x, size), v, size);
}

struct Curvature {
  static constexpr Index TERMS = 4;  // of a system: those with σ > 0 first, and σ = 0 if unused

  Index systems, size;  // of one system's state
  Reals scales, weights, vectors;
  double tie_weight = 0;
  Reals tie;

  Curvature(Index systems, Index size)
      : systems(systems),
        size(size),
        scales(systems),
        weights(systems * TERMS),
        vectors(systems * TERMS * size) {}

  double& weight(Index system, Index term) const { return weights[system * TERMS + term]; }
  double* vector(Index system, Index term) const {
    return &vectors[(system * TERMS + term) * size];
  }

  // out += x P, for each row.
  OUTLINE void apply(const Block& x, const Block& out) const {
    for_each(x.rows, systems, [&](Index row, Index system) {
      double *own = x[row] + system * size, *to = out[row] + system * size;
      alone::add(to, scales[system], own, size);
      for (Index term = 0; term < TERMS; term++)
        add_along(to, weight(system, term), vector(system, term), own, size);
    });
    for_each(tie.empty() ? 0 : x.rows,
             [&](Index row) { add_along(out[row], tie_weight, tie.data(), x[row], tie.size()); });
  }

  // To one dense matrix or, if there is no tie, to a `stack` of one block for each system.
  OUTLINE void add_to(const Block& matrix, bool stack = false) const {
    for_each(systems, size, [&](Index system, Index at) {
      const Index row = system * size + at;
      double* own = matrix[row] + (stack ? 0 : system * size);
      own[at] += scales[system];
      for (Index term = 0; term < TERMS; term++) {
        const double* v = vector(system, term);
        if (weight(system, term) != 0) alone::add(own, weight(system, term) * v[at], v, size);
      }
      if (!tie.empty()) alone::add(matrix[row], tie_weight * tie[row], tie.data(), tie.size());
    });
  }
};

// C with CᵀC = P, for a semidefinite P, which is made definite at the level of rounding.
//
// C starts diagonal. Adding σ vvᵀ to CᵀC multiplies C by √(I + σ wwᵀ) = I + β wwᵀ, with w = C⁻ᵀv.
// Its inverse is I + β' wwᵀ.
class CurvatureRoot {
 public:
  OUTLINE explicit CurvatureRoot(const Curvature& P) : C(P), inverses(P.weights.size()) {
    for_each(C.systems, [&](Index system) {
      C.scales[system] = std::sqrt(C.scales[system]);
      for (Index term = 0; term < TERMS; term++) {
        if (C.weight(system, term) == 0) continue;
        double* w = C.vector(system, term);
        divide(system, w);
        take_root(C.weight(system, term), inverses[system * TERMS + term],
                  alone::dot(w, w, C.size));
      }
    });
    if (C.tie.empty()) return;
    for_each(C.systems, [&](Index system) { divide(system, &C.tie[system * C.size]); });
    take_root(C.tie_weight, tie_inverse, dot(C.tie, C.tie));
  }

  // x ← Cx, for each row.
  OUTLINE void apply(const Block& rows) const {
    for_each(rows.rows, C.systems, [&](Index row, Index system) {
      double* x = rows[row] + system * C.size;
      alone::scale(x, C.scales[system], C.size);
      for (Index term = 0; term < TERMS; term++)
        add_along(x, C.weight(system, term), C.vector(system, term), x, C.size);
    });
    apply_tie(rows, C.tie_weight);
  }

  // x ← Cᵀx.
  void apply_transposed(const Block& row) const {
    apply_tie(row, C.tie_weight);
    for_each(C.systems, [&](Index system) {
      double* x = row.data + system * C.size;
      for (Index term = TERMS; term-- > 0;)
        add_along(x, C.weight(system, term), C.vector(system, term), x, C.size);
      alone::scale(x, C.scales[system], C.size);
    });
  }

  // x ← C⁻ᵀx.
  void solve_transposed(const Block& row) const {
    for_each(C.systems, [&](Index system) { divide(system, row.data + system * C.size); });
    apply_tie(row, tie_inverse);
  }

 private:
  static constexpr Index TERMS = Curvature::TERMS;

  Curvature C;     // the roots of the scales, β and w
  Reals inverses;  // β'
  double tie_inverse = 0;

  // From σ and ‖w‖² to β and β'.
  static void take_root(double& weight, double& inverse, double length) {
    const double eigenvalue = std::sqrt(std::max(1 + weight * length, 4 * EPSILON));
    weight = length == 0 ? 0 : (eigenvalue - 1) / length;
    inverse = -weight / eigenvalue;
  }

  // By one system's factors, as far as they are made.
  void divide(Index system, double* x) const {
    alone::scale(x, C.scales[system] != 0 ? 1 / C.scales[system] : 0, C.size);
    for (Index term = 0; term < TERMS; term++)
      add_along(x, inverses[system * TERMS + term], C.vector(system, term), x, C.size);
  }

  void apply_tie(const Block& rows, double weight) const {
    for_each(C.tie.empty() ? 0 : rows.rows, [&](Index row) {
      add_along(rows[row], weight, C.tie.data(), rows[row], C.tie.size());
    });
  }
};

}  // namespace qpronto
