// The sizes and generators of a batch of problems, and where a trajectory keeps what.
#pragma once

#include "../arguments.h"
#include "../linalg/lq.h"

namespace qpronto {

struct Sizes {
  Index samples, inputs, systems;  // N, m, S
  Index rows, width;               // a system's state is `rows` rows of w reals
  Index pieces, terms;             // exponentials in a sample, and amplitudes C of each
  bool complex, unitary, linear;   // linear: the amplitudes are the inputs themselves

  Index values() const { return samples * inputs; }
  Index state_rows() const { return systems * rows; }
};

// The generators of a batch of problems, as Python passed them.
struct Systems {
  Index problems;
  Sizes sizes;
  Array<const double> drift, operators, length, initial;

  explicit Systems(const Arguments& given) : problems(given.count("problems", 1)) {
    const bool complex = given.number("complex"), linear = given.number("linear");
    const Axis each = shared(problems);
    drift = given.array<const double>("drift", {each, ANY, ANY, ANY});
    const Index systems = drift.shape[1], levels = drift.shape[2], width = drift.shape[3];
    given.require(systems > 0 && levels > 0 && width == levels * (1 + complex), "drift",
                  "has the wrong shape");
    operators =
        given.optional<const double>("operators", {each, ANY, shared(systems), levels, width});
    length = given.array<const double>("length", {each});
    initial = given.array<const double>("initial", {each, shared(systems), ANY, width});
    sizes = {given.count("samples", 1),
             given.count("inputs", 1),
             systems,
             initial.shape[2],
             width,
             given.count("pieces", 1),
             operators ? operators.shape[1] : levels * width,
             complex,
             given.number("unitary") != 0,
             linear};
    given.require(sizes.rows > 0 && sizes.terms > 0, "initial or operators", "is empty");
    given.require(!linear || (sizes.terms == sizes.inputs && sizes.pieces == 1), "operators",
                  "does not match the inputs");
    const double entries = 1.0 * sizes.samples * sizes.pieces * systems * width *
                           (width + sizes.rows) * sizes.inputs * sizes.inputs;
    if (entries > 0x1p50 || width > 0x1p15 || sizes.inputs > 0x1p15)
      refuse_size();  // indices would overflow
  }
};

struct Trajectory {
  Reals controls;
  Reals amplitudes;    // what the flow has made of the controls, unless it takes them as they are
  class Table* table;  // that made the steps, if any did
  Matrix steps, states;
  double cost = 0, infidelity = 0;
  Reals limit_values;
};

// Arrays are plain matrices, whose rows count (sample or node, system, …).
class Layout {
 public:
  const Sizes sizes;
  const Matrix initial;  // (S·rows, w)

  Layout(const Systems& given, Index problem)
      : sizes(given.sizes), initial(Matrix::unset(sizes.state_rows(), sizes.width)) {
    for (Index system = 0; system < sizes.systems; system++) {
      copy(at(initial, 0, system),
           Matrix::from(given.initial.at(problem, system), sizes.rows, sizes.width));
    }
  }

  // The (S·rows, w) block of `states` on a node, and one system's share of it.
  Block at(const Block& states, Index node) const {
    return states.part(node * sizes.state_rows(), sizes.state_rows());
  }
  Block at(const Block& states, Index node, Index system) const {
    return states.part((node * sizes.systems + system) * sizes.rows, sizes.rows);
  }

  // Of rows (sample, system, input, row), such as x_j ∂U_j.
  Block of_input(const Block& rows, Index sample, Index system, Index input) const {
    return rows.part(((sample * sizes.systems + system) * sizes.inputs + input) * sizes.rows,
                     sizes.rows);
  }

  // One of a stack of (w, w) matrices, such as the propagators.
  Block square(const Block& stack, Index sample, Index system) const {
    return stack.part((sample * sizes.systems + system) * sizes.width, sizes.width);
  }

  Matrix unset_steps() const {
    return Matrix::unset(sizes.samples * sizes.systems * sizes.width, sizes.width);
  }

  // Room for all nodes, with the first filled in.
  Matrix first_states() const {
    Matrix states = Matrix::unset((sizes.samples + 1) * sizes.state_rows(), sizes.width);
    copy(states, initial);
    return states;
  }
};

}  // namespace qpronto
