// The propagator U_j of each sample, and its derivatives along given states.
//
// Samples are independent here, so they fill the lanes, even for one start of a qubit.
#pragma once

#include <complex>

#include "../../common/model/systems.h"
#include "exponential.h"

namespace qpronto {

// c (pieces, S or 1, C), and its derivatives (…, m, C) and (…, m, m, C) where they are needed.
struct Amplitudes {
  const double* by_order[3] = {};
  Index systems = 1;
};

class Stepper : public Layout {
 public:
  static constexpr double EXACT = EPSILON / 2;

  Stepper(const Systems& given, Index problem)
      : Layout(given, problem),
        weights(sizes.terms + 1, broadcast(1)),
        scratch(Matrix::unset(sizes.width, sizes.width)) {
    for (Index system = 0; system < sizes.systems; system++) {
      Generator generator(sizes.width, sizes.complex, *given.length.at(problem));
      for (Index term = 0; given.operators && term < sizes.terms; term++) {
        generator.add_operator(term, given.operators.at(problem, term, system));
      }
      if (!given.operators) generator.add_entries();
      generator.add_drift(sizes.terms, given.drift.at(problem, system));
      const double angle = generator.centre * sizes.pieces;
      systems.push_back({std::move(generator), angle, std::polar(1.0, angle), {}});
    }
  }

  // The propagators of `count` samples from `first` on, where `amplitudes` start, and the states
  // after them.
  void propagate(const Amplitudes& amplitudes, Index first, Index count, const Block& steps,
                 const Block& states) {
    const Index w = sizes.width, stride = 1 + sizes.complex, levels = w / stride;
    // Three arrays of so many columns stay in the first cache.
    const Index most = std::clamp<Index>(1024 / (w * LANES), 4, Exponential::WIDEST),
                jets = (levels + most - 1) / most;
    const Jet jet(0, 0, (levels + jets - 1) / jets);
    auto column = [&](Index level) {
      return &rows[level / jet.columns * w * jet.columns + level % jet.columns];
    };
    for_each_group(count, [&](const Group& group) {
      System& system = systems[group.system];
      int squarings = 0;
      for (Index piece = 0; piece < sizes.pieces; piece++) {
        Exponential& exponential = load_piece(amplitudes, group, piece, 0, false);
        const double norm = exponential.exponent[0].norm();
        if (piece == 0) {
          if (sizes.pieces == 1) squarings = cheapest_squarings(exponential, norm);
          const auto phase =
              squarings ? std::polar(1.0, std::ldexp(system.angle, -squarings)) : system.phase;
          rows.assign(jets * w * jet.columns, Vector{});
          for (Index level = 0; level < levels; level++) {
            Vector* diagonal = column(level) + level * stride * jet.columns;
            diagonal[0] = broadcast(phase.real());
            if (sizes.complex) diagonal[jet.columns] = broadcast(phase.imag());
          }
        }
        exponential.apply(rows.data(), jets, jet, norm, EXACT, 1.0 / (Index(1) << squarings));
      }
      for (Index level = 0; level < levels; level++) {
        scatter(column(level), jet.columns,
                square(steps, first + group.sample, group.system)[level * stride],
                sizes.systems * w * steps.stride, group.lanes);
      }
      for (Index j = first + group.sample; j < first + group.sample + group.lanes; j++) {
        const Block U = square(steps, j, group.system);
        if (sizes.complex) fill_odd_rows(U);
        for (int squaring = 0; squaring < squarings; squaring++) {
          multiply_native(scratch, U, U);
          std::copy_n(scratch.data, w * U.stride, U.data);
        }
        multiply(at(states, j + 1, group.system), at(states, j, group.system), U);
      }
    });
  }

  // C = AB for (w, w) matrices, of which only half is new work if they are complex.
  void multiply_native(const Block& C, const Block& A, const Block& B) const {
    if (!sizes.complex) return multiply(C, A, B);
    multiply(C.even_rows(), A.even_rows(), B);
    fill_odd_rows(C);
  }

  // F_j = U_j F_{j+1} on every node, as a stack of (w, w) matrices.
  Matrix frames(const Block& steps, const Block& last) const {
    Matrix F = Matrix::unset(steps.rows + last.rows, last.columns);
    copy(F.part(steps.rows, last.rows), last);
    for (Index j = sizes.samples; j-- > 0;) {
      for (Index system = 0; system < sizes.systems; system++)
        multiply_native(square(F, j, system), square(steps, j, system), square(F, j + 1, system));
    }
    return F;
  }

  // x_j ∂U_j, as rows (sample, system, input, row). With `adjoint` it is χ_{j+1} ∂U_j†.
  Matrix push(const Amplitudes& amplitudes, const Block& states, double tolerance,
              bool adjoint = false) {
    const Index m = sizes.inputs, each = m * sizes.rows;
    Matrix tangents = Matrix::unset(sizes.samples * sizes.systems * each, sizes.width);
    const Jet jet(1, m);
    for_each_group(sizes.samples, [&](const Group& group) {
      start(states, group, jet, adjoint);
      advance(amplitudes, group, jet, adjoint, tolerance);
      for (Index row = 0; row < sizes.rows; row++) {
        for (Index a = 0; a < m; a++) {
          scatter(
              &rows[row * sizes.width * jet.columns + 1 + a], jet.columns,
              tangents[(group.sample * sizes.systems + group.system) * each + a * sizes.rows + row],
              sizes.systems * each * tangents.stride, group.lanes);
        }
      }
    });
    return tangents;
  }

  // Adds ⟨χ_{j+1}, x_j ∂²U_j⟩, summed over the systems, to `hessian` (N, m, m).
  void add_curvature(const Amplitudes& amplitudes, const Block& states, const Block& costates,
                     double tolerance, double* hessian) {
    const Index m = sizes.inputs, w = sizes.width;
    const Jet first_order(1, m), second_order(2, m);
    Vectors chi(w), halves;
    for_each_group(sizes.samples, [&](const Group& group) {
      Exponential& exponential = load_piece(amplitudes, group, 0, 2, false);
      const double norm = exponential.exponent[0].norm();
      const bool one_series = sizes.pieces == 1 && norm <= Exponential::DIRECT_RADIUS;
      const Jet& jet = one_series ? first_order : second_order;
      start(states, group, jet, false);
      if (!one_series) advance(amplitudes, group, jet, false, tolerance);
      halves.assign(m * m, Vector{});
      for (Index row = 0; row < sizes.rows; row++) {
        gather(at(costates, group.sample + 1, group.system)[row],
               sizes.state_rows() * costates.stride, group.lanes, chi.data(), 1);
        Vector* x = &rows[row * w * jet.columns];
        if (one_series) exponential.add_curvature(x, jet, chi, norm, tolerance, halves);
        for (Index a = 0, c = 1 + m; !one_series && a < m; a++) {
          for (Index b = 0; b <= a; b++, c++) {
            for (Index i = 0; i < w; i++)
              halves[a * m + b] += (a == b ? 0.5 : 1) * chi[i] * x[i * jet.columns + c];
          }
        }
      }
      for (Index ab = 0; ab < m * m; ab++) {
        const Vector whole = halves[ab] + halves[ab % m * m + ab / m];
        for (Index lane = 0; lane < group.lanes; lane++)
          hessian[(group.sample + lane) * m * m + ab] += whole[lane];
      }
    });
  }

 private:
  static constexpr double LEAST_SQUARED = 0.4;  // a norm: each squaring doubles the rounding error

  struct System {
    Generator generator;
    double angle;  // that centring took from a sample
    std::complex<double> phase;
    Exponential exponentials[2];  // for rows and, transposed, for costates
  };

  // Neighbouring samples of one system, one in each lane.
  struct Group {
    Index system, sample, lanes;
  };

  std::vector<System> systems;
  Vectors rows, weights;
  Matrix scratch;

  template <class Work>
  void for_each_group(Index count, Work work) {
    for (Index sample = 0; sample < count; sample += LANES) {
      for (Index system = 0; system < sizes.systems; system++)
        work(Group{system, sample, std::min(LANES, count - sample)});
    }
  }

  // A dense product against the terms of the series that it saves, in vector operations for each
  // row.
  int cheapest_squarings(const Exponential& exponential, double norm) const {
    const double w = sizes.width,
                 term = 1.5 * (exponential.exponent[0].values.size() + 2 * w) / LANES;
    const double product = (w + 10) * padded(sizes.width) / LANES;
    auto degree = [&](double radius) { return degree_for(radius, EXACT, exponential.skew); };
    int squarings = 0;
    for (; norm >= 2 * LEAST_SQUARED && norm <= Exponential::LARGEST_RADIUS;
         norm /= 2, squarings++) {
      if (norm <= Exponential::DIRECT_RADIUS && (degree(norm) - degree(norm / 2)) * term < product)
        break;
    }
    return squarings;
  }

  // From a row for each lane, `apart` numbers apart, to a column. Spare lanes repeat the last.
  void gather(const double* from, Index apart, Index lanes, Vector* column, Index stride) const {
    for (Index at = 0; at < sizes.width; at += LANES) {
      Vector square[LANES];
#pragma GCC unroll 8
      for (Index lane = 0; lane < LANES; lane++)
        square[lane] = load(from + std::min(lane, lanes - 1) * apart + at);
      transpose(square);
#pragma GCC unroll 8
      for (Index i = 0; i < LANES; i++) {
        if (at + i < sizes.width) column[(at + i) * stride] = square[i];
      }
    }
  }

  void scatter(const Vector* column, Index stride, double* to, Index apart, Index lanes) const {
    for (Index at = 0, w = sizes.width; at < w; at += LANES) {
      Vector square[LANES];
#pragma GCC unroll 8
      for (Index i = 0; i < LANES; i++)
        square[i] = at + i < w ? column[(at + i) * stride] : Vector{};
      transpose(square);
#pragma GCC unroll 8
      for (Index lane = 0; lane < LANES; lane++) {
        if (lane < lanes) store(to + lane * apart + at, square[lane]);
      }
    }
  }

  // Jets of the states before the samples, or of the costates after them, with the centre's phase.
  void start(const Block& states, const Group& group, const Jet& jet, bool adjoint) {
    const Index size = sizes.width * jet.columns;
    const auto phase = systems[group.system].phase;
    const double cosine = phase.real(), sine = adjoint ? -phase.imag() : phase.imag();
    rows.resize(sizes.rows * size);
    std::memset(rows.data(), 0, rows.size() * sizeof(Vector));
    for (Index row = 0; row < sizes.rows; row++) {
      Vector* x = &rows[row * size];
      gather(at(states, group.sample + adjoint, group.system)[row],
             sizes.state_rows() * states.stride, group.lanes, x, jet.columns);
      for (Index i = 0; sizes.complex && i < size; i += 2 * jet.columns) {
        const Vector real = x[i], imaginary = x[i + jet.columns];
        x[i] = cosine * real - sine * imaginary;
        x[i + jet.columns] = sine * real + cosine * imaginary;
      }
    }
  }

  // Takes those jets through all pieces of their samples.
  void advance(const Amplitudes& amplitudes, const Group& group, const Jet& jet, bool adjoint,
               double tolerance) {
    for (Index step = 0; step < sizes.pieces; step++) {
      Exponential& exponential = load_piece(
          amplitudes, group, adjoint ? sizes.pieces - 1 - step : step, jet.order, adjoint);
      exponential.apply(rows.data(), sizes.rows, jet, exponential.exponent[0].norm(), tolerance);
    }
  }

  // With the exponent of one piece, and its derivatives up to `order`.
  Exponential& load_piece(const Amplitudes& amplitudes, const Group& group, Index piece, int order,
                          bool adjoint) {
    Exponential& exponential = with_patterns(systems[group.system], order, adjoint);
    const Index m = sizes.inputs, C = sizes.terms;
    // `which` of the `among` rows of C numbers that each piece has.
    auto set = [&](Index column, const double* table, Index which, Index among) {
      const Index point = (group.sample * sizes.pieces + piece) * amplitudes.systems +
                          (amplitudes.systems > 1 ? group.system : 0);
      const Index apart = sizes.pieces * amplitudes.systems * among * C;
      const double* own = table + (point * among + which) * C;
      for (Index term = 0; term < C; term++) {
        Vector weight{};
#pragma GCC unroll 8
        for (Index lane = 0; lane < LANES; lane++)
          weight[lane] = own[std::min(lane, group.lanes - 1) * apart + term];
        weights[term] = weight;
      }
      exponential.exponent[column].set(weights);
    };
    set(0, amplitudes.by_order[0], 0, 1);
    for (Index a = 0, column = 1 + m; !sizes.linear && order > 0 && a < m; a++) {
      set(1 + a, amplitudes.by_order[1], a, m);
      for (Index b = 0; order > 1 && b <= a; b++)
        set(column++, amplitudes.by_order[2], a * m + b, m * m);
    }
    return exponential;
  }

  // They are made on first use, since many solves take no Newton step.
  Exponential& with_patterns(System& system, int order, bool adjoint) {
    Exponential& exponential = system.exponentials[adjoint];
    const Index m = sizes.inputs,
                needed = 1 + (order > 0) * m + (order > 1 && !sizes.linear) * m * (m + 1) / 2;
    exponential.skew = sizes.unitary;
    for (Index column = exponential.exponent.size(); column < needed; column++) {
      const bool single = sizes.linear && column > 0;
      exponential.exponent.push_back(system.generator.combine(
          single ? column - 1 : 0, single ? column : sizes.terms + (column == 0), adjoint));
      if (single) exponential.exponent.back().set(Vectors(sizes.terms, broadcast(1)));
    }
    return exponential;
  }
};

}  // namespace qpronto
