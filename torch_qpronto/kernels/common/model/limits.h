// The built-in constraints of model/constraints/, as one vector c ≤ 0.
#pragma once

#include "costs.h"

namespace qpronto {

// Its entries of c. Each kind has values(u, states, c) and expand(u, states, factors, expansion).
struct Limit {
  Index first = 0, count = 0;
};

// Limits are tightened by this much, so that any way of checking them agrees.
inline double safety_margin(const PartArguments& part) { return 8 * part.given.number("rounding"); }

// c = (∓u − edge) · scale, with the lower sides first.
class Box : public Limit {
 public:
  explicit Box(const PartArguments& part) {
    const Sizes& sizes = part.systems.sizes;
    count = 2 * sizes.values();
    edges = part.table("edges", 2, sizes.samples, sizes.inputs);
    scale = part.table("scale", 2, sizes.samples, sizes.inputs);
  }

  void values(const Reals& u, const Block&, double* c) const {
    for_each(count / 2, [&](Index down) {
      const Index up = count / 2 + down;
      c[down] = (-u[down] - edges[down]) * scale[down];
      c[up] = (u[down] - edges[up]) * scale[up];
    });
  }

  void expand(const Reals&, const Block&, Factors f, Expansion& expansion) const {
    for_each(count / 2, [&](Index down) {
      const Index up = count / 2 + down;
      expansion.control_gradient[down] += f.pulls[up] * scale[up] - f.pulls[down] * scale[down];
      expansion.diagonal(down) +=
          f.weights[down] * scale[down] * scale[down] + f.weights[up] * scale[up] * scale[up];
    });
  }

 private:
  const double *edges, *scale;
};

// c = (‖u · scale‖² − 1) / 2 for each sample.
class Disc : public Limit {
 public:
  explicit Disc(const PartArguments& part)
      : m(part.systems.sizes.inputs), margin(safety_margin(part)) {
    count = part.systems.sizes.samples;
    scale = part.table("radial", count, m);
  }

  void values(const Reals& u, const Block&, double* c) const {
    for_each(count, [&](Index j) {
      double square = 0;
      for (Index at = j * m; at < (j + 1) * m; at++)
        square += u[at] * scale[at] * (u[at] * scale[at]);
      c[j] = (square - 1) / 2 + margin;
    });
  }

  void expand(const Reals& u, const Block&, Factors f, Expansion& expansion) const {
    auto gradient = [&](Index at) { return u[at] * scale[at] * scale[at]; };
    for_each(count, [&](Index j) {
      for (Index at = j * m; at < (j + 1) * m; at++) {
        expansion.control_gradient[at] += f.pulls[j] * gradient(at);
        expansion.diagonal(at) += f.multipliers[j] * scale[at] * scale[at];
        for (Index b = 0; b < m; b++)
          expansion.control[at * m + b] += f.weights[j] * gradient(at) * gradient(j * m + b);
      }
    });
  }

 private:
  Index m;
  double margin;
  const double* scale;
};

// c = ∓(u_{j+1} − u_j) · scale − 1, with the falls first.
class Slew : public Limit {
 public:
  explicit Slew(const PartArguments& part)
      : m(part.systems.sizes.inputs), margin(safety_margin(part)) {
    count = 2 * (part.systems.sizes.values() - m);
    scale = part.table("rates", part.systems.sizes.samples - 1, m);
  }

  void values(const Reals& u, const Block&, double* c) const {
    for_each(count / 2, [&](Index down) {
      const double rise = (u[down + m] - u[down]) * scale[down];
      c[down] = -rise - 1 + margin;
      c[count / 2 + down] = rise - 1 + margin;
    });
  }

  void expand(const Reals&, const Block&, Factors f, Expansion& expansion) const {
    const Index up = count / 2;
    expansion.add_differences(
        [&](Index at) { return (f.pulls[up + at] - f.pulls[at]) * scale[at]; },
        [&](Index at) { return (f.weights[at] + f.weights[up + at]) * scale[at] * scale[at]; });
  }

 private:
  Index m;
  double margin;
  const double* scale;
};

// c = population · scale − ceiling, on every node after the first.
class Cap : public Limit {
 public:
  explicit Cap(const PartArguments& part)
      : projector(part), each(projector.sizes.systems * projector.kets) {
    count = projector.sizes.samples * each;
    scale = part.table("scale", projector.sizes.samples);
    ceiling = part.table("ceiling", projector.sizes.samples);
  }

  void values(const Reals&, const Block& states, double* c) const {
    if (!states) return;
    projector.values(states, 1, c);
    for_each(count / each, each,
             [&](Index j, Index i) { c[j * each + i] = c[j * each + i] * scale[j] - ceiling[j]; });
  }

  // Without weights and multipliers, only the gradient.
  void expand(const Reals&, const Block& states, Factors f, Expansion& expansion) const {
    auto scaled = [&](const double* factors) {
      return Reals::of(factors ? count : 0,
                       [&](Index at) { return factors[at] * scale[at / each]; });
    };
    const Reals pulls = scaled(f.pulls), multipliers = scaled(f.multipliers),
                weights = scaled(scaled(f.weights).data());
    projector.expand(states, 1, {pulls.data(), multipliers.data(), weights.data()}, expansion);
  }

 private:
  Observable projector;
  Index each;
  const double *scale, *ceiling;
};

class Limits {
 public:
  Index count = 0, live_count = 0;
  Buffer<int> on_states;         // of each entry
  const bool* pinned = nullptr;  // (N, m): the inputs that cannot move

  OUTLINE Limits(const Arguments& given, const Systems& systems, Index problem) {
    auto append = [&](auto& parts, auto limit) {
      limit.first = std::exchange(count, count + limit.count);
      parts.append(limit);
    };
    for (Index index = 0; index < given.count("limits"); index++) {
      const PartArguments part{given, systems, problem, "limit", index};
      if (part.has("edges")) append(boxes, Box(part));
      if (part.has("radial")) append(discs, Disc(part));
      if (part.has("rates")) append(slews, Slew(part));
      if (part.has("ceiling")) append(caps, Cap(part));
    }
    on_states = Buffer<int>(count);
    for (const Cap& cap : caps) fill(&on_states[cap.first], cap.count, 1);
    const Axis each = shared(systems.problems);
    live = given.array<const bool>("live", {each, count}).at(problem);
    live_count = std::max<Index>(1, sum_of(count, [&](Index at) { return double(live[at]); }));
    pinned =
        given.optional<const bool>("pinned", {each, systems.sizes.samples, systems.sizes.inputs})
            .at(problem);
  }

  bool any_on_states() const { return !caps.empty(); }

  // Without `states`, the limits on them count as met. So do entries that no pulse can change.
  OUTLINE Reals values(const Reals& u, const Block& states = {}) const {
    Reals c(count, -1.0);
    visit([&](const auto& part) { part.values(u, states, c.data() + part.first); });
    return only_live(std::move(c), -1);
  }

  OUTLINE void expand(const Reals& u, const Block& states, Reals pulls, Reals multipliers,
                      Reals weights, Expansion& expansion) const {
    const Reals live_factors[] = {only_live(std::move(pulls), 0),
                                  only_live(std::move(multipliers), 0),
                                  only_live(std::move(weights), 0)};
    visit([&](const auto& part) {
      auto own = [&](int which) { return live_factors[which].data() + part.first; };
      part.expand(u, states, {own(0), own(1), own(2)}, expansion);
    });
  }

  // Σ pull ∇c in the states alone.
  void add_state_gradient(const Block& states, Reals pulls, Expansion& expansion) const {
    pulls = only_live(std::move(pulls), 0);
    for (const Cap& cap : caps)
      cap.expand({}, states, {&pulls[cap.first], nullptr, nullptr}, expansion);
  }

 private:
  Buffer<Box> boxes;
  Buffer<Disc> discs;
  Buffer<Slew> slews;
  Buffer<Cap> caps;
  const bool* live;

  template <class Visit>
  void visit(Visit use) const {
    for (const auto& part : boxes) use(part);
    for (const auto& part : discs) use(part);
    for (const auto& part : slews) use(part);
    for (const auto& part : caps) use(part);
  }

  Reals only_live(Reals values, double otherwise) const {
    for_each(count, [&](Index at) { values[at] = live[at] ? values[at] : otherwise; });
    return values;
  }
};

}  // namespace qpronto
