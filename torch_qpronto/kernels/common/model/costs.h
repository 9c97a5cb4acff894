// Effort, Smoothness and Population, each with its derivatives, as in model/costs/builtin.py.
#pragma once

#include "systems.h"
#include "tail.h"

namespace qpronto {

// Derivatives of running terms, in the laboratory frame. What is empty is zero.
struct Expansion {
  Reals control_gradient, control, link;  // (N, m), (N, m, m) and (N − 1, m)
  Matrix state_gradient;                  // (nodes · S · rows, w)
  Matrix state;                           // a (w, w) block for each of those rows
  Weighting weighting;                    // of the terminal costs, by the barrier of a worst case

  explicit Expansion(const Sizes& sizes)
      : control_gradient(sizes.values()), control(sizes.values() * sizes.inputs), sizes(sizes) {}

  const Block& gradients() {
    if (!state_gradient) state_gradient = Matrix::zeros(rows(), sizes.width);
    return state_gradient;
  }

  const Block& hessians() {
    if (!state) state = Matrix::zeros(rows() * sizes.width, sizes.width);
    return state;
  }

  double& diagonal(Index value) { return control[value * sizes.inputs + value % sizes.inputs]; }

  // For terms in u_{j+1} − u_j, from their two derivatives in that difference.
  template <class Pull, class Stiffness>
  void add_differences(Pull pull, Stiffness stiffness) {
    const Index m = sizes.inputs, count = sizes.values() - m;
    if (link.empty()) link = Reals(count);
    for_each(count, [&](Index at) {
      control_gradient[at] -= pull(at);
      diagonal(at) += stiffness(at);
      link[at] -= stiffness(at);
    });
    for_each(count, [&](Index at) {
      control_gradient[at + m] += pull(at);
      diagonal(at + m) += stiffness(at);
    });
  }

 private:
  Sizes sizes;

  Index rows() const { return (sizes.samples + 1) * sizes.state_rows(); }
};

// The arrays of one part of one problem.
struct PartArguments {
  const Arguments& given;
  const Systems& systems;
  Index problem;
  const char* kind;  // "cost" or "limit"
  Index index;

  bool has(const char* name) const { return given.has({kind, index, name}); }

  template <class... Lengths>
  const double* table(const char* name, Lengths... lengths) const {
    return given
        .array<const double>({kind, index, name}, {shared(systems.problems), Axis(lengths)...})
        .at(problem);
  }
};

// Of terms c, for the gradient Σ pull ∇c and the Hessian Σ (weight ∇c ∇cᵀ + multiplier ∇²c).
struct Factors {
  const double *pulls, *multipliers, *weights;
};

// ⟨O⟩ of a row x: ½ x H xᵀ for a ket, and h·x for a density matrix.
class Observable {
 public:
  Sizes sizes;
  Index kets;

  explicit Observable(const PartArguments& part)
      : sizes(part.systems.sizes),
        kets(part.given.count("kets", 1)),
        entries(part.table("observable", height(), sizes.width)) {}

  // For the user's own states, from node `first` on.
  OUTLINE void values(const Block& states, Index first, double* out) const {
    for_each_row(states, first, [&](Index index, Index row, const double* gradient, const Block&) {
      out[index] = alone::dot(gradient, states[row], states.stride) / (sizes.complex ? 2 : 1);
    });
  }

  // Adds the gradient Σ pull ∇⟨O⟩ and the Hessian Σ (weight ∇⟨O⟩ ∇⟨O⟩ᵀ + multiplier ∇²⟨O⟩), for the
  // same states. Without the factors of a Hessian, it adds none.
  OUTLINE void expand(const Block& states, Index first, Factors factors,
                      Expansion& expansion) const {
    const bool curved = sizes.complex && factors.multipliers;
    const Block gradients = expansion.gradients(),
                hessians = curved || factors.weights ? expansion.hessians() : Block{};
    const Index w = sizes.width, stride = states.stride;
    for_each_row(states, first,
                 [&](Index index, Index row, const double* gradient, const Block& H) {
                   alone::add(gradients[row], factors.pulls[index], gradient, stride);
                   for (Index i = 0; factors.weights && i < w; i++)
                     alone::add(hessians[row * w + i], factors.weights[index] * gradient[i],
                                gradient, stride);
                   if (curved)
                     alone::add(hessians[row * w], factors.multipliers[index], H.data, w * stride);
                 });
  }

 private:
  const double* entries;

  Index height() const { return sizes.complex ? sizes.width : 1; }

  template <class Use>
  void for_each_row(const Block& states, Index first, Use use) const {
    const Matrix H = Matrix::from(entries, height(), sizes.width),
                 gradients = sizes.complex ? product(states, H) : Matrix();
    for_each((sizes.samples + 1 - first) * sizes.systems, kets, [&](Index block, Index ket) {
      const Index row = first * sizes.state_rows() + block * sizes.rows + ket;
      use(block * kets + ket, row, gradients ? gradients[row] : H.data, H);
    });
  }
};

// ½ Σ_j u_jᵀ R_j u_j.
class Effort {
 public:
  explicit Effort(const PartArguments& part)
      : m(part.systems.sizes.inputs),
        matrices(part.table("matrices", part.systems.sizes.samples, m, m)) {}

  double value(const Reals& u, const Block&) const { return dot(u, gradient(u)) / 2; }

  void expand(const Reals& u, const Block&, Expansion& expansion) const {
    add(expansion.control_gradient, 1, gradient(u));
    add(expansion.control.data(), 1, matrices, expansion.control.size());
  }

 private:
  Index m;
  const double* matrices;

  Reals gradient(const Reals& u) const {
    Reals result(u.size());
    for_each(u.size() / m, m, [&](Index j, Index a) {
      for (Index b = 0, at = j * m + a; b < m; b++)
        result[at] += matrices[at * m + b] * u[j * m + b];
    });
    return result;
  }
};

// ½ Σ stiffness · (u_{j+1} − u_j)².
class Smoothness {
 public:
  explicit Smoothness(const PartArguments& part)
      : m(part.systems.sizes.inputs),
        stiffness(part.table("stiffness", part.systems.sizes.samples - 1, m)) {}

  double value(const Reals& u, const Block&) const {
    return sum_of(u.size() - m, [&](Index at) { return pull(u, at) * (u[at + m] - u[at]) / 2; });
  }

  void expand(const Reals& u, const Block&, Expansion& expansion) const {
    expansion.add_differences([&](Index at) { return pull(u, at); },
                              [&](Index at) { return stiffness[at]; });
  }

 private:
  Index m;
  const double* stiffness;

  double pull(const Reals& u, Index at) const { return stiffness[at] * (u[at + m] - u[at]); }
};

// Σ weight · ⟨Γ⟩, over the nodes, systems and kets.
class Population {
 public:
  explicit Population(const PartArguments& part)
      : projector(part),
        weights(part.table("weights", projector.sizes.samples + 1, projector.sizes.systems,
                           projector.kets)) {}

  double value(const Reals&, const Block& states) const {
    const auto values = Reals::unset(states.rows / projector.sizes.rows * projector.kets);
    projector.values(states, 0, values.data());
    return dot(weights, values.data(), values.size());
  }

  void expand(const Reals&, const Block& states, Expansion& expansion) const {
    projector.expand(states, 0, {weights, weights, nullptr}, expansion);
  }

 private:
  Observable projector;
  const double* weights;
};

class Costs {
 public:
  Costs() = default;

  OUTLINE Costs(const Arguments& given, const Systems& systems, Index problem) {
    for (Index index = 0; index < given.count("costs"); index++) {
      const PartArguments part{given, systems, problem, "cost", index};
      if (part.has("matrices")) efforts.append(Effort(part));
      if (part.has("stiffness")) smoothings.append(Smoothness(part));
      if (part.has("weights")) populations.append(Population(part));
    }
  }

  double value(const Reals& u, const Block& states) const {
    double total = 0;
    visit([&](const auto& cost) { total += cost.value(u, states); });
    return total;
  }

  void expand(const Reals& u, const Block& states, Expansion& expansion) const {
    visit([&](const auto& cost) { cost.expand(u, states, expansion); });
  }

 private:
  Buffer<Effort> efforts;
  Buffer<Smoothness> smoothings;
  Buffer<Population> populations;

  template <class Visit>
  void visit(Visit use) const {
    for (const auto& cost : efforts) use(cost);
    for (const auto& cost : smoothings) use(cost);
    for (const auto& cost : populations) use(cost);
  }
};

}  // namespace qpronto
