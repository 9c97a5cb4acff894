// The Riccati sweep over condensed blocks. With the value function ½ z P zᵀ + p·z at a block's end:
//
//   M = R + B P Bᵀ = UᵀU        Y = U⁻ᵀ (S + B P Aᵀ)        y = U⁻ᵀ (γ + B p)
//   P ← A P Aᵀ + Q − YᵀY        p ← A p − Yᵀy               v = −U⁻¹ (y + Y z)
//
// The problem has a unique minimum exactly when every M is positive definite.
#pragma once

#include "condense.h"

namespace qpronto {

class Riccati {
 public:
  bool definite = true;  // whether the problem has a unique minimum

  // With `shift` (m,) added to the diagonal of every R. `problem` must outlive it.
  OUTLINE Riccati(const Condensed& problem, const Reals& shift)
      : problem(problem), roots(Matrix::unset(problem.control.rows, problem.width)) {
    Matrix P;
    if (problem.stages > 1) {
      gains = Matrix::unset(roots.rows, states());
      P = Matrix::zeros(states(), states());
      problem.terminal.add_to(P);
    }
    for (Index block = problem.stages; definite && block-- > 0;) {
      const Stage stage = problem[block];
      const Block M = root(stage);
      const Index m = problem.inputs;
      copy(M, stage.control);
      for_each(M.rows / m, m, [&](Index j, Index a) { M[j * m + a][j * m + a] += shift[a]; });
      if (P) {
        multiply(gain(stage), stage.effects, P);
        add_dots(M, gain(stage), stage.effects, Part::UPPER);
      }
      definite = factorise(M);
      if (definite && P) step_back(stage, P);
    }
  }

  OUTLINE Reals solve(const Reals& gradient) const {
    Reals step = offsets(gradient);
    const Matrix z = Matrix::zeros(1, states());
    for (Index block = 0; block < problem.stages; block++) {
      const Stage stage = problem[block];
      double* v = &step[stage.first];
      if (block > 0) add_dots(v, z, gain(stage));
      solve_upper(root(stage), v);
      move(z, stage.transition);
      multiply(z, Factor(v, 1, stage.effects.rows, 0), stage.effects, Into::SUBTRACT);
    }
    scale(step, -1);
    return step;
  }

  // What closing the loop adds to the costate at each block's start.
  Matrix costate_jumps(const Reals& gradient) const {
    const Reals y = offsets(gradient);
    Matrix jumps = Matrix::zeros(problem.stages, states());
    for (Index block = 1; block < jumps.rows; block++) {
      const Stage stage = problem[block];
      multiply(jumps.part(block, 1), Factor(&y[stage.first], 1, stage.effects.rows, 0), gain(stage),
               Into::SUBTRACT);
    }
    return jumps;
  }

  // K·error, for an error at the start of a block. A lone block has no feedback.
  Reals feedback(Index block, const Block& error) const {
    const Stage stage = problem[block];
    Reals correction(stage.effects.rows);
    if (gains) add_dots(correction.data(), error, gain(stage));
    solve_upper(root(stage), correction.data());
    return correction;
  }

  Index states() const { return problem.size + problem.linked; }

 private:
  using Stage = Condensed::Stage;

  const Condensed& problem;
  Matrix roots, gains;  // U and Y of all stages

  Block root(const Stage& stage) const {
    return roots.part(stage.first, stage.control.rows).band(0, stage.control.rows);
  }
  Block gain(const Stage& stage) const { return gains.part(stage.first, stage.control.rows); }

  // rows ← rows · A. The input that rode along is dropped.
  void move(const Block& rows, const Block& matrices) const {
    if (matrices) transport(rows, matrices, problem.size);
    if (problem.linked)
      for_each(rows.rows, problem.linked,
               [&](Index row, Index a) { rows[row][problem.size + a] = 0; });
  }

  void step_back(const Stage& stage, Matrix& P) {
    const Block Y = gain(stage), Q = stage.state;
    if (stage.transposed || problem.linked) {
      move(Y, stage.transposed);
      move(P, stage.transposed);
      move(P = transpose(P), stage.transposed);
    }
    if (stage.cross) add(Y, 1, stage.cross);
    solve_lower(root(stage), Y);
    for_each(Q.rows, Q.columns,
             [&](Index row, Index at) { P[row][row - row % Q.columns + at] += Q[row][at]; });
    multiply(P, Factor(Y).transposed(), Y, Into::SUBTRACT);
  }

  // y of every block.
  OUTLINE Reals offsets(Reals y) const {
    const Matrix p = Matrix::zeros(1, states());
    for (Index block = problem.stages; block-- > 0;) {
      const Stage stage = problem[block];
      double* own = &y[stage.first];
      add_dots(own, p, stage.effects);
      solve_lower(root(stage), own);
      if (block == 0) break;
      move(p, stage.transposed);
      multiply(p, Factor(own, 1, stage.effects.rows, 0), gain(stage), Into::SUBTRACT);
    }
    return y;
  }
};

}  // namespace qpronto
