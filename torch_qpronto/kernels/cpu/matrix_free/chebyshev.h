// exp(G) x without exp(G), by the Chebyshev series for a spectrum along the imaginary axis:
//
//   exp(rA) = J_0(r) + 2 Σ J_k(r) P_k,    P_0 = 1,  P_1 = A,  P_{k+1} = 2 A P_k + P_{k−1},
//
// with r ≥ ‖G‖ and the Bessel functions J. Its degree is about r + 10 ∛r, where Taylor's is 8r.
// The CUDA kernels include this file too, so it needs no header but C's math.h.
#pragma once

namespace qpronto::matrix_free {

constexpr double LEAST_RADIUS = 0.05;   // derivatives need a series even where G vanishes
constexpr double WIDEST_PART = 64;      // in radians
constexpr double LARGEST_RADIUS = 1e6;  // beyond it the result is NaN, rather than hours away
constexpr double MOST_GROWTH = 3;       // the log of the largest term, whose rounding remains
constexpr int MOST_TERMS = 136;         // since r g < 67.1 in a part

struct Chebyshev {
  int parts, degree;  // exp(G) = exp(G / parts)^parts
  double scale;       // 2A = scale · G
  double coefficients[MOST_TERMS];

  // For ‖G‖ ≤ radius and ‖G + Gᵀ‖ ≤ 2 loss, with one more term for each of up to two derivatives.
  void fit(double radius, double loss, double tolerance, int derivatives) {
    if (!(radius <= LARGEST_RADIUS && loss <= LARGEST_RADIUS)) {
      parts = degree = 1, scale = 0, coefficients[0] = coefficients[1] = nan("");
      return;
    }
    radius = fmax(fmax(radius, loss), LEAST_RADIUS);
    // Off the axis P_k grows like g^k. The ellipse with foci ±1 through the spectrum's corner
    // (1, height) has the semi-axes (g ± 1/g) / 2.
    const double height = fmax(loss, 0.0) / radius;
    const double major = (height + sqrt(4 + height * height)) / 2, minor = sqrt(major * height);
    const double g = major + minor;
    parts = static_cast<int>(ceil(radius * fmax(1 / WIDEST_PART, minor / MOST_GROWTH)));
    scale = 2 / radius;

    const double r = radius / parts;
    int top = static_cast<int>(r * g + 12 * cbrt(r * g)) + 16;
    bessel(r, top);
    const double shrink = 1 / g;
    for (double power = pow(g, static_cast<double>(top));
         top > r && fabs(coefficients[top]) * power < tolerance; top--) {
      power *= shrink;
    }
    degree = (top > 1 ? top : 1) + derivatives;
  }

 private:
  // J_0, 2 J_1, … 2 J_top by Miller's downward recurrence, normalised by J_0 + 2 Σ J_2k = 1.
  void bessel(double r, int top) {
    const double rate = 2 / r;
    double own = 1e-150, above = 0, total = 0;
    for (int k = top; k > 0; k--) {
      coefficients[k] = own, total += k % 2 ? 0 : own;
      const double below = k * rate * own - above;
      above = own, own = below;
    }
    coefficients[0] = own / 2, coefficients[top + 1] = coefficients[top + 2] = 0;
    const double norm = 1 / (total + own / 2);
    for (int k = 0; k <= top; k++) coefficients[k] *= norm;
  }
};

}  // namespace qpronto::matrix_free
