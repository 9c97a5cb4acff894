// Coordinates for changes of the state, in which the linearised dynamics have A = I.
//
// A change δx at node j is written as the change δx F_j that it causes at the end, with
// F_j = U_j U_{j+1} … F_N. Orthonormal kets stay so, and F_N turns the final ones into (I 0). The
// first k columns of δx F are then anti-Hermitian, which leaves 2nk − k² reals of the 2nk.
#pragma once

#include "systems.h"

namespace qpronto {

// The map from one system's (rows, w) block to its coordinates. It has orthonormal rows.
class TangentSpace {
 public:
  const bool reduced;
  const Index size;

  // A curve that is no trajectory keeps nothing orthonormal.
  OUTLINE TangentSpace(const Sizes& sizes, const Block& initial, double rounding,
                       bool of_trajectories)
      : reduced(of_trajectories && sizes.complex && sizes.unitary && sizes.rows > 1 &&
                is_orthonormal(initial, rounding)),
        size(first_of(sizes.rows, sizes.width)),
        stride(initial.stride),
        sums(size),
        places(sizes.rows * stride) {
    for_each(sizes.rows, sizes.width, [&](Index row, Index at) {
      const Index skipped = reduced ? 2 * row + 1 : 0, own = row * stride + at, other = at / 2;
      if (at < skipped) return;
      const Index coordinate = first_of(row, sizes.width) + at - skipped;
      const bool paired = reduced && other > row && other < sizes.rows;
      const Index mirror = paired ? other * stride + 2 * row + at % 2 : own;
      const double weight = paired ? std::sqrt(0.5) : 1,
                   mirrored = paired ? (at % 2 ? weight : -weight) : 0;
      sums[coordinate] = {own, mirror, weight, mirrored};
      places[mirror] = {coordinate, mirrored};
      places[own] = {coordinate, weight};
    });
  }

  double coordinate(const double* block, Index index) const {
    const Sum& s = sums[index];
    return s.weight * block[s.own] + s.mirrored * block[s.mirror];
  }

  void project(const double* block, double* out) const {
    for_each(size, [&](Index index) { out[index] = coordinate(block, index); });
  }

  // The transpose of `project`.
  void embed(const double* coordinates, double* block) const {
    for_each(places.size(),
             [&](Index at) { block[at] = places[at].weight * coordinates[places[at].coordinate]; });
  }

  // A stack of (w, size) matrices, which take each row to its share of the coordinates.
  Matrix matrices(const Sizes& sizes) const {
    Matrix E = Matrix::zeros(sizes.rows * sizes.width, size);
    for_each(sizes.rows, sizes.width, [&](Index row, Index i) {
      const Place place = places[row * stride + i];
      E[row * sizes.width + i][place.coordinate] = place.weight;
    });
    return E;
  }

  // Adds the projection of a (w, w) Hessian in one row to `out`.
  void add_hessian(Index row, const Block& hessian, const Block& out) const {
    const Place* own = &places[row * stride];
    for_each(hessian.rows, hessian.rows, [&](Index i, Index j) {
      if (const double weight = own[i].weight * own[j].weight)
        out[own[i].coordinate][own[j].coordinate] += weight * hessian[i][j];
    });
  }

 private:
  struct Sum {
    Index own, mirror;
    double weight, mirrored;
  };
  struct Place {
    Index coordinate;
    double weight;
  };

  Index stride;
  Buffer<Sum> sums;
  Buffer<Place> places;

  Index first_of(Index row, Index width) const { return row * (width - (reduced ? row : 0)); }

  static bool is_orthonormal(const Block& kets, double rounding) {
    const Matrix real_form = Matrix::zeros(2 * kets.rows, kets.columns),
                 errors = Matrix::identities(1, 2 * kets.rows);
    copy_columns(real_form.even_rows(), kets);
    fill_odd_rows(real_form);
    multiply(errors, real_form, transpose(real_form), Into::SUBTRACT);
    return std::sqrt(dot(errors, errors)) < 100 * rounding;
  }
};

// A unitary F, in real form, with kets · F = (I 0): a product of Householder reflections.
OUTLINE inline void straighten(const Block& kets, const Block& F) {
  const Index w = kets.columns, n = w / 2, k = kets.rows;
  const Matrix rows = Matrix::zeros(k + n, w), plane = Matrix::zeros(2, w);  // the kets, then F
  copy(rows, kets);
  for_each(n, [&](Index level) { rows[k + level][2 * level] = 1; });
  for (Index ket = 0; ket < k; ket++) {
    const double *entry = rows[ket] + 2 * ket, modulus = std::hypot(entry[0], entry[1]);
    const double phase[] = {modulus > 0 ? entry[0] / modulus : 1,
                            modulus > 0 ? entry[1] / modulus : 0};
    const double length = std::sqrt(dot(entry, entry, w - 2 * ket));
    for_each(w, [&](Index at) {
      plane[0][at] =
          at < 2 * ket ? 0 : rows[ket][at] + (at / 2 == ket ? length * phase[at % 2] : 0);
    });
    fill_odd_rows(plane);
    const double factor = -2 / dot(plane[0], plane[0], w);
    for_each(k + n - ket, [&](Index row) {
      double *x = rows[ket + row], *own = x + 2 * ket;
      for (Index part = 0; part < 2; part++) add_along(x, factor, plane[part], x, plane.stride);
      const double real = own[0], imaginary = own[1];  // times −conj(phase)
      own[0] = -phase[0] * real - phase[1] * imaginary;
      own[1] = phase[1] * real - phase[0] * imaginary;
    });
  }
  copy_columns(F.even_rows(), rows.part(k, n));
  fill_odd_rows(F);
}

// F_N of each system, as a stack: the identity, unless there are `final_kets` to straighten.
inline Matrix last_frames(const Layout& layout, const Block& final_kets = {}) {
  Matrix F = Matrix::identities(layout.sizes.systems, layout.sizes.width);
  for (Index system = 0; final_kets && system < layout.sizes.systems; system++)
    straighten(layout.at(final_kets, 0, system), layout.square(F, 0, system));
  return F;
}

}  // namespace qpronto
