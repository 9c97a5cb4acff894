// How states and their changes move through the samples of one problem, whose X_j = X_0 + Σ u_ja
// X_a has INPUTS operators.
//
// For a series, each thread has one row of one sample. For a sweep through time, it has one entry
// of one state. A complex matrix is kept in real form, whose even rows are the complex ones.
#pragma once

#include "../common/model/frame.h"
#include "series.h"

namespace qpronto {

class Relay;  // for a user's function, which a card cannot call

class Flow : public Layout {
 public:
  OUTLINE Flow(const Arguments& given, const Systems& systems, Index problem, const double*, Relay*)
      : Layout(systems, problem) {
    given.require(sizes.linear && sizes.inputs == INPUTS && sizes.width == WIDTH &&
                      sizes.complex == IS_COMPLEX,
                  "operators", "are not what this was compiled for");
    const double length = *systems.length.at(problem);
    terms = Buffer<Scalar>::of(sizes.systems * (1 + INPUTS) * ENTRIES, [&](Index at) {
      const Index e = at % ENTRIES, term = at / ENTRIES % (1 + INPUTS),
                  system = at / ENTRIES / (1 + INPUTS);
      const double* matrix = term ? systems.operators.at(problem, term - 1, system)
                                  : systems.drift.at(problem, system);
      return length * scalars(matrix)[ROW[e] * SIZE + COLUMN[e]];
    });
  }

  // All steps and states of a trajectory.
  void roll_out(Trajectory& trajectory) const { extend(trajectory, 0, sizes.samples); }

  // Only some of them. The trajectory's amplitudes are the entries of each X_j.
  OUTLINE void extend(Trajectory& trajectory, Index first, Index count) const {
    const Index S = sizes.systems;
    if (trajectory.amplitudes.empty())
      trajectory.amplitudes = Reals::unset(sizes.samples * S * ENTRIES * REALS);
    Scalar* const exponents = scalars(trajectory.amplitudes.data()) + first * S * ENTRIES;
    const double* const u = &trajectory.controls[first * INPUTS];
    const Block steps = trajectory.steps.part(first * S * WIDTH, count * S * WIDTH);
    for_each(count * S, ENTRIES, [&](Index point, Index e) {
      Scalar entry = term(point % S, 0)[e];
      for (Index a = 0; a < INPUTS; a++)
        entry += u[point / S * INPUTS + a] * term(point % S, 1 + a)[e];
      exponents[point * ENTRIES + e] = entry;
    });
    for_each(count * S, SIZE, [&](Index point, Index level) {
      const Scalar* X[] = {exponents + point * ENTRIES};
      Jet<0> x = unit_row(level);
      through_piece<0, false>(x, X);
      write(x.of[0], scalars(steps[point * WIDTH + level * REALS]));
    });
    // Only with losses does common/ read the steps.
    if (IS_COMPLEX && !sizes.unitary) fill_odd_rows(steps);
    sweep<STATES>(steps, trajectory.states.part(first * sizes.state_rows(),
                                                (count + 1) * sizes.state_rows()));
  }

  // Those of a trajectory's steps.
  class Derivatives {
   public:
    Derivatives(const Flow& flow, const Trajectory& of) : flow(flow), of(of) {}

    // x_j ∂U_j, as rows (sample, system, input, row). With `adjoint` it is χ_{j+1} ∂U_j†.
    Matrix push(const Block& rows, double tolerance, bool adjoint) const {
      const Index each = flow.sizes.state_rows();
      return adjoint ? pushed<true>(rows.part(each, rows.rows - each), tolerance)
                     : pushed<false>(rows, tolerance);
    }

    // Adds ⟨χ_{j+1}, x_j ∂²U_j⟩, summed over the systems, to `hessian` (N, m, m).
    OUTLINE void add_curvature(const Block& chi, double tolerance, double* hessian) const {
      const Index rows = flow.sizes.state_rows(), points = flow.sizes.samples * flow.sizes.systems;
      const Index parts =
          max_of(points, 1, [&](Index point) { return series_for(exponent(point), 1).parts; });
      const auto scratch = Buffer<Scalar>::unset((MOST_TERMS + parts) * SIZE * TEAM);
      const Matrix halves = Matrix::unset(flow.sizes.samples * rows * INPUTS, INPUTS);
      for_each(halves.rows / INPUTS, INPUTS, [&](Index row, Index a) {
        half_curvature(row, a, scalars(chi[row + rows]), tolerance, &scratch[thread()],
                       halves[row * INPUTS + a]);
      });
      for_each(flow.sizes.samples, INPUTS * INPUTS, [&](Index j, Index ab) {
        for (Index row = j * rows, a = ab / INPUTS, b = ab % INPUTS; row < (j + 1) * rows; row++)
          hessian[j * INPUTS * INPUTS + ab] +=
              halves[row * INPUTS + a][b] + halves[row * INPUTS + b][a];
      });
    }

   private:
    static constexpr Index MOST_TERMS = HIGHEST_DEGREE + 2,
                           OVER_INPUTS = IS_SMALL && INPUTS <= 12 ? INPUTS : 1;

    const Flow& flow;
    const Trajectory& of;

    const Scalar* exponent(Index point) const {
      return scalars(of.amplitudes.data()) + point * ENTRIES;
    }

    template <bool Adjoint>
    OUTLINE Matrix pushed(Block from, double tolerance) const {
      const Index S = flow.sizes.systems, rows = flow.sizes.rows;
      Matrix tangents = Matrix::unset(flow.sizes.samples * S * INPUTS * rows, WIDTH);
      for_each(tangents.rows / rows, rows, [&](Index block, Index row) {
        const Index point = block / INPUTS;
        const Scalar* X[] = {exponent(point), flow.term(point % S, 1 + block % INPUTS)};
        Jet<1> x = constant<1>(scalars(from[point * rows + row]));
        through_piece<1, Adjoint>(x, X, tolerance);
        write(x.of[1], scalars(tangents[block * rows + row]));
      });
      return tangents;
    }

    // G_ab for all b, where G + Gᵀ is one row's curvature. Term k of the series for x ∂_a∂_b U
    // gains f_k (y_a X_b + y_b X_a) from term k − 1, and the terms from k on weigh that by w_k = χ
    // + f_{k+1} w_{k+1} X†. So a jet of the first order will do.
    INLINE void half_curvature(Index row, Index a, const Scalar* chi, double tolerance,
                               Scalar* scratch, double* G) const {
      const Index point = row / flow.sizes.rows;
      const Scalar *operators = flow.term(point % flow.sizes.systems, 1),
                   *X[] = {exponent(point), operators + a * ENTRIES};
      const Series series = series_for(X[0], tolerance);
      // The threads' rows are interleaved. After the w_k, they hold χ at the end of each part.
      auto slot = [=](Index index) { return scratch + index * SIZE * TEAM; };
      Jet<0> w = constant<0>(chi);
      w *= conjugate(series.phase());
#pragma unroll 1
      for (Index part = series.parts; part-- > 0;) {
        write(w.of[0], slot(MOST_TERMS + part), TEAM);
        if (part > 0) through_part<0, true>(w, X, series);
      }

      double sums[INPUTS] = {};
      Jet<1> x = constant<1>(scalars(of.states[row]));
#pragma unroll 1
      for (Index part = 0; part < series.parts; part++) {
        w = {};
#pragma unroll 1
        for (Index k = series.degree + 2; k > 0; k--) {
          w += constant<0>(slot(MOST_TERMS + part), TEAM);
          write(w.of[0], slot(k - 1), TEAM);
          next_term<0, true>(w, X, series, k);
        }
        Jet<1> y = x;
#pragma unroll 1
        for (Index k = 1; k <= series.degree + 2; k++) {
          w = constant<0>(slot(k - 1), TEAM);
#pragma unroll OVER_INPUTS
          for (Index b = 0; b < INPUTS; b++)
            sums[b] += series.factor(k) *
                       contracted(w.of[0], y.of[1], operators + b * ENTRIES, FIRST_OPERATOR + b);
          next_term<1, false>(y, X, series, k);
          x += y;
        }
      }
#pragma unroll OVER_INPUTS
      for (Index b = 0; b < INPUTS; b++) G[b] = sums[b];
    }

    // Re ⟨w, y X⟩.
    INLINE static double contracted(const Scalar* w, const Scalar* y, const Scalar* X, int which) {
      double total = 0;
#pragma unroll OVER_ENTRIES
      for (Index e = 0; e < ENTRIES; e++) {
        const Scalar outer = conjugate(w[COLUMN[e]]) * y[ROW[e]];
        if (PART[which][e] & REAL_PART) total += real(X[e]) * real(outer);
        if (PART[which][e] & IMAGINARY_PART) total -= imaginary(X[e]) * imaginary(outer);
      }
      return total;
    }
  };

  // z_{j+1} = z_j U_j + Σ_a v_ja x_j ∂_a U_j, from z_0 = 0.
  OUTLINE Matrix response(const Block& steps, const Block& tangents, const Reals& v) const {
    const Index rows = sizes.rows, S = sizes.systems;
    Matrix z = tabulated((sizes.samples + 1) * S * rows, WIDTH, [&](Index row, Index at) {
      const Index point = row / rows - S;
      double total = 0;
      for (Index a = 0; point >= 0 && a < INPUTS; a++)
        total += v[point / S * INPUTS + a] * tangents[(point * INPUTS + a) * rows + row % rows][at];
      return total;
    });
    sweep<CHANGES>(steps, z);
    return z;
  }

  // χ_j += χ_{j+1} U_jᵀ.
  void carry_back(const Block& steps, const Block& chi) const { sweep<COSTATES>(steps, chi); }

  // F_j = U_j F_{j+1} on every node, as a stack of (w, w) matrices.
  OUTLINE Matrix frames(const Block& steps, const Block& last, bool in_real_form = true) const {
    Matrix F = Matrix::unset(steps.rows + last.rows, WIDTH);
    copy(F.part(steps.rows, last.rows), last);
    sweep<FRAMES>(steps, F);
    if (IS_COMPLEX && in_real_form) fill_odd_rows(F);
    return F;
  }

  // The coordinates (N·m, D) of rows like x_j ∂U_j, each times its sample's frame, if there are
  // any.
  OUTLINE Matrix in_coordinates(const TangentSpace& tangent, Block rows,
                                const Block& frames) const {
    const Index S = sizes.systems, each = INPUTS * sizes.rows;
    const Matrix moved = frames ? Matrix::unset(rows.rows, WIDTH) : Matrix();
    for_each(moved.rows, [&](Index row) {
      const Jet<0> x =
          times<false>(constant<0>(scalars(rows[row])), scalars(frames[row / each * WIDTH]), WIDTH);
      write(x.of[0], scalars(moved[row]));
    });
    if (moved) rows = moved;
    return tabulated(sizes.values(), S * tangent.size, [&](Index value, Index at) {
      return tangent.coordinate(
          of_input(rows, value / INPUTS, at / tangent.size, value % INPUTS).data,
          at % tangent.size);
    });
  }

  // The same with F_{j+1}, which is made from the `last` and forgotten.
  Matrix at_end(const TangentSpace& tangent, const Block& rows, const Block& steps,
                const Block& last) const {
    return in_coordinates(tangent, rows, frames(steps, last, false).part(last.rows, steps.rows));
  }

 private:
  // In a stack of matrices, complex rows are WIDTH complex numbers apart, just as real rows are.
  static constexpr Index REALS = 1 + IS_COMPLEX, WIDTH = SIZE * REALS;

  enum Sweep { STATES, CHANGES, COSTATES, FRAMES };

  Buffer<Scalar> terms;  // X_0 and the X_a of each system

  INLINE static Scalar* scalars(const double* reals) {
    return reinterpret_cast<Scalar*>(const_cast<double*>(reals));
  }

  INLINE const Scalar* term(Index system, Index which) const {
    return &terms[(system * (1 + INPUTS) + which) * ENTRIES];
  }

  // Carries each of the vectors y in `nodes` through all `steps`. A frame's vectors are its
  // columns.
  template <Sweep What>
  OUTLINE void sweep(Block steps, Block nodes) const {
    static_assert(SIZE <= TEAM);
    constexpr bool FORWARD = What == STATES || What == CHANGES,
                   ADDS = What == CHANGES || What == COSTATES;
    constexpr Index AHEAD = 4, ALONG = What == FRAMES ? WIDTH : 1, SQUARE = SIZE * WIDTH;
    const Index S = sizes.systems, each = What == FRAMES ? SIZE : sizes.rows,
                samples = steps.rows / (S * WIDTH);
    const Index per_node = S * (What == FRAMES ? SQUARE : each * SIZE),
                direction = FORWARD ? 1 : -1;
    __syncthreads();
    for (Index first = 0; first < S * each; first += TEAM / SIZE) {
      const Index i = thread() % SIZE, vector = first + thread() / SIZE, system = vector / each;
      const bool works = thread() < TEAM / SIZE * SIZE && vector < S * each;
      Scalar* y = scalars(nodes.data) + (FORWARD ? 0 : samples * per_node) +
                  (What == FRAMES ? system * SQUARE + vector % each : vector * SIZE);
      const Scalar* U = scalars(steps.data) + ((FORWARD ? 0 : samples - 1) * S + system) * SQUARE;
#pragma unroll 1
      for (Index left = samples; left > 0;
           left--, y += direction * per_node, U += direction * S * SQUARE) {
        if (works) {
          for (Index k = 0; left > AHEAD && k < SIZE; k += 4)
            prefetch(U + AHEAD * direction * S * SQUARE + i * WIDTH + k);
          Scalar &next = y[direction * per_node + i * ALONG], total = ADDS ? next : number(0);
#pragma unroll ALONG_ROW
          for (Index k = 0; k < SIZE; k++) {
            const Scalar entry = U[FORWARD ? k * WIDTH + i : i * WIDTH + k];
            total += y[k * ALONG] * (What == COSTATES ? conjugate(entry) : entry);
          }
          next = total;
        }
        __syncthreads();
      }
    }
  }
};

}  // namespace qpronto
