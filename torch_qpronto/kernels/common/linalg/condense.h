// Treats each block of L samples as one stage with L·m inputs.
#pragma once

#include "lq.h"

namespace qpronto {

// The problem of lq.h, with blocks for samples. Where samples are linked, a block's last input
// rides along to the next block as m more states.
class Condensed {
 public:
  struct Stage {
    Index first;                    // of its inputs, among all
    Block effects, control, cross;  // only the upper triangle of `control` counts
    Block state;                    // a stack of blocks, or none
    Block transition, transposed;   // stacks, or none for the identity
  };

  Index inputs, size;   // m and D
  Index width, stages;  // the inputs of a whole stage, and the number of stages
  Index linked;         // the further states
  Curvature terminal;
  Matrix control;

  // A fast number of samples for a block.
  static Index length_for(const Dynamics& dynamics) {
    const Index size = dynamics.effects.columns;
    if (3 * size >= 2 * dynamics.effects.rows)
      return dynamics.samples;  // a dense step never forms P
    const Index width =
        std::clamp<Index>(std::max(size / 2, 4 * dynamics.transitions.columns), 16, 48);
    return std::max<Index>(1, width / dynamics.inputs);
  }

  // add_state(node, stack) adds that node's Q to a stack of square blocks, one for each system.
  template <class AddState>
  OUTLINE Condensed(const Dynamics& dynamics, const Hessian& hessian, Index length,
                    AddState add_state)
      : inputs(dynamics.inputs),
        size(dynamics.effects.columns),
        width(std::min(length, dynamics.samples) * inputs),
        stages((dynamics.effects.rows + width - 1) / width),
        linked(hessian.link.empty() || stages == 1 ? 0 : inputs),
        terminal(hessian.terminal),
        control(Matrix::zeros(dynamics.effects.rows, width)),
        effects(dynamics.effects) {
    if (linked || dynamics.transitions) keep_effects();
    if (linked || hessian.cross || hessian.weighs_states)
      cross = Matrix::zeros(control.rows, size + linked);
    if (hessian.weighs_states) state = Matrix::zeros(stages * size, size / dynamics.systems);
    if (dynamics.transitions)
      transition = Matrix::identities(stages * dynamics.systems, dynamics.transitions.columns);
    for (Index index = 0; index < stages; index++) {
      add_controls((*this)[index], hessian);
      add_states((*this)[index], dynamics, hessian, add_state);
    }
    if (transition) transposed = transpose_each(transition);
    if (linked) add_links(hessian.link);
    if (stages == 1) absorb_terminal();
  }

  Stage operator[](Index index) const {
    const Index first = index * width, count = std::min(width, control.rows - first);
    auto share = [&](const Block& all) {
      return all ? all.part(index * (all.rows / stages), all.rows / stages) : Block{};
    };
    return {first,
            effects.part(first, count),
            control.part(first, count).band(0, count),
            cross ? cross.part(first, count) : Block{},
            share(state),
            share(transition),
            share(transposed)};
  }

  // After this it needs the dynamics no more.
  void keep_effects() {
    if (own_effects) return;
    own_effects = Matrix::zeros(effects.rows, size + linked);
    copy_columns(own_effects, effects);
    effects = own_effects;
  }

 private:
  Block effects;
  Matrix own_effects, cross, state, transition, transposed;

  void add_controls(const Stage& stage, const Hessian& hessian) const {
    const Index m = inputs, samples = stage.control.rows / m;
    for_each(samples, m, [&](Index sample, Index a) {
      const Index row = sample * m + a;
      double* M = stage.control[row] + sample * m;
      for (Index b = 0; b < m; b++) M[b] = hessian.control[(stage.first + row) * m + b];
      if (!hessian.link.empty() && sample + 1 < samples) M[m + a] = hessian.link[stage.first + row];
    });
  }

  void add_links(const Reals& link) const {
    for_each(stages, linked, [&](Index index, Index a) {
      const Stage stage = (*this)[index];
      stage.effects[stage.effects.rows - inputs + a][size + a] = 1;
      if (index > 0) stage.cross[a][size + a] = link[stage.first - inputs + a];
    });
  }

  // Backwards through the block. With Q⁺ the sum of the later Q, and both moved to node i + 1,
  //
  //   C_j = B_j Q⁺ A_jᵀ + S_j,    M[i, j] = B_i C_jᵀ for i < j,    M[i, i] = R_i + B_i Q⁺ B_iᵀ.
  template <class AddState>
  void add_states(const Stage& stage, const Dynamics& dynamics, const Hessian& hessian,
                  AddState add_state) const {
    const Index m = inputs, count = stage.control.rows, stack = stage.transition.rows;
    for (Index row = count - m, sample = (stage.first + row) / m; row >= 0; row -= m, sample--) {
      const Block B = dynamics.effects.part(sample * m, m),
                  later = cross ? stage.cross.part(row, count - row) : Block{};
      if (state) {
        add_state(sample + 1, stage.state);
        copy_columns(later, B);
        transport(later.part(0, m), stage.state, size);
      }
      if (state || hessian.cross) add_dots(stage.control.part(row, m).band(row, count), B, later);
      if (transition) {
        transport(stage.effects.part(row, m), stage.transition, size);
        step_back(stage, dynamics.transitions.part(sample * stack, stack), later);
      }
      if (!hessian.cross) continue;
      const Block S = hessian.cross.part(sample * m, m);
      for_each(m, size, [=](Index a, Index at) { later[a][at] += S[a][at]; });
    }
  }

  // Moves what the stage has gathered from the end of a sample, whose transitions are A, to its
  // start.
  OUTLINE void step_back(const Stage& stage, const Block& A, const Block& later) const {
    const Index w = A.columns, each = size / (A.rows / w);
    const Matrix turned = transpose_each(A), after = Matrix::copy(stage.transition);
    if (later) transport(later, turned, size);
    for (Index row = 0, top = 0; row < A.rows; row += w, top += each) {
      multiply(stage.transition.part(row, w), A.part(row, w), after.part(row, w));
      if (!state) continue;
      const Block Q = stage.state.part(top, each);
      transport(Q, turned.part(row, w), each);
      copy(Q, transpose(Q));
      transport(Q, turned.part(row, w), each);
    }
  }

  // A lone block has no state to feed back, and so its Hessian is R + B P Bᵀ once and for all.
  void absorb_terminal() {
    const Matrix weighted = Matrix::zeros(effects.rows, effects.columns);
    terminal.apply(effects, weighted);
    multiply(control, weighted, transpose(effects), Into::ADD, Part::UPPER);
  }
};

}  // namespace qpronto
