// The entries of states and operators, by the macros REAL (double or float) and IS_COMPLEX.
#pragma once

#define INLINE __device__ __forceinline__

using Real = REAL;

#if IS_COMPLEX
struct alignas(2 * sizeof(Real)) Scalar {
  Real re, im;
};
INLINE Scalar number(Real re, Real im = 0) { return {re, im}; }
INLINE Real real(Scalar a) { return a.re; }
INLINE Real imaginary(Scalar a) { return a.im; }
INLINE Scalar operator*(Real a, Scalar b) { return {a * b.re, a * b.im}; }
INLINE Scalar operator*(Scalar a, Scalar b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE void operator+=(Scalar& a, Scalar b) { a.re += b.re, a.im += b.im; }
#else
using Scalar = Real;
INLINE Scalar number(Real re, Real = 0) { return re; }
INLINE Real real(Scalar a) { return a; }
INLINE Real imaginary(Scalar) { return 0; }
#endif
INLINE Scalar conjugate(Scalar a) { return number(real(a), -imaginary(a)); }
