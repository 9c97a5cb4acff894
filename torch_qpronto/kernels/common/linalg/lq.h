// The linear-quadratic problem of linalg/lq.py. With z_0 = 0, and rows z and v of D states and m
// inputs,
//
//   z_{j+1} = z_j A_j + v_j B_j,
//   minimise  Σ_j (γ_j·v_j + ½ v_j R_j v_jᵀ + v_j S_j z_jᵀ + ½ z_{j+1} Q_{j+1} z_{j+1}ᵀ)
//             + Σ_ja l_ja v_ja v_{j+1,a} + ½ z_N P z_Nᵀ.
#pragma once

#include <algebra.h>

#include "curvature.h"

namespace qpronto {

inline Matrix product(const Factor& A, const Block& B) {
  Matrix C = Matrix::unset(A.rows, B.columns);
  multiply(C, A, B);
  return C;
}

// out += B x, for a padded row x.
inline void add_dots(double* out, const Block& x, const Block& B) {
  add_dots(Block{out, 1, B.rows, 0}, x, B);
}

// A state is (systems, rows, w) flattened, and A acts alike on each row of a system.
struct Dynamics {
  Index samples, inputs, systems;
  Block effects;      // B: (N·m, D)
  Block transitions;  // A: (N·systems·w, w), or none for the identity
};

struct Hessian {
  Reals control;  // R: (N, m, m)
  Reals link;     // l: (N − 1, m), or empty
  Curvature terminal;
  Matrix cross;        // S: (N·m, D), or none
  bool weighs_states;  // whether there is a Q
};

}  // namespace qpronto
