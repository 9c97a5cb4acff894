// The backward pass of a rollout, for engines/compiled/tracked.py. A loss with the gradient g_j in
// the states has the costates χ_j = g_j + χ_{j+1} U_j†, and changes by Σ ⟨χ_{j+1}, x_j δU_j⟩.
#include "dynamics/reverse.h"
#include "support/arguments.h"
#include "support/threads.h"

namespace qpronto {
namespace {

// The arrays of a call. Each gradient has a row for every member and system, and may be absent.
struct Tables {
  const Systems systems;
  const Sizes& sizes = systems.sizes;
  const Index members = systems.problems, N = sizes.samples, S = sizes.systems, C = sizes.terms,
              w = sizes.width, d = w / (1 + sizes.complex), points = N * sizes.pieces;
  const Array<const double> amplitudes, incoming;
  const Array<double> by_amplitudes, by_drift, by_operators, by_initial;

  explicit Tables(const Arguments& given)
      : systems(given),
        amplitudes(given.array<const double>("amplitudes", {members, points, shared(S), C})),
        incoming(given.array<const double>("incoming", {members, shared(N + 1), S, sizes.rows, w})),
        by_amplitudes(given.optional<double>("by_amplitudes", {members, points, S, C})),
        by_drift(given.optional<double>("by_drift", {members, S, d, w})),
        by_operators(given.optional<double>("by_operators", {members, C, S, d, w})),
        by_initial(given.optional<double>("by_initial", {members, S, sizes.rows, w})) {
    given.require(systems.operators || !by_operators, "by_operators", "needs operators");
  }
};

// One thread's work on members that share their systems.
class Sweep {
 public:
  Sweep(const Tables& tables, Index member)
      : tables(tables),
        sizes(tables.sizes),
        stepper(tables.systems, member),
        U(stepper.unset_steps()),
        x(stepper.first_states()),
        chi(Matrix::zeros(x.rows, sizes.width)),
        weights(sizes.terms + 1, broadcast(1)),
        before(sizes.pieces) {
    for (Index system = 0; system < sizes.systems; system++)
      series.emplace_back(tables.systems, member, system);
  }

  void run(Index member) {
    const Amplitudes amplitudes{{tables.amplitudes.at(member)}, tables.amplitudes.shape[2]};
    stepper.propagate(amplitudes, 0, sizes.samples, U, x);
    find_costates(member);
    if (tables.by_initial) write_compact(stepper.at(chi, 0), tables.by_initial.at(member));
    const Index entries = tables.d * tables.w, terms = tables.by_operators ? sizes.terms : 0;
    for (Index system = 0; system < sizes.systems; system++) {
      totals.assign((1 + terms) * entries, Vector{});
      for (Index sample = 0; sample < sizes.samples; sample += LANES) {
        for (Index row = 0; row < sizes.rows; row += ReverseSeries::MOST_COLUMNS)
          add_samples({member, system, sample, std::min(LANES, sizes.samples - sample)}, row);
      }
      const double length = *tables.systems.length.at(member);
      for (Index at = 0; at < entries; at++) {
        if (tables.by_drift) tables.by_drift.at(member, system)[at] = length * sum(totals[at]);
        for (Index term = 0; term < terms; term++) {
          tables.by_operators.at(member, term, system)[at] =
              length * sum(totals[(1 + term) * entries + at]);
        }
      }
    }
  }

 private:
  // Neighbouring samples of one system, one in each lane.
  struct Group {
    Index member, system, sample, lanes;
  };

  const Tables& tables;
  const Sizes& sizes;
  Stepper stepper;
  const Matrix U, x, chi;
  std::vector<ReverseSeries> series;
  Vectors weights, costate, totals, sums;
  std::vector<Vectors> before;  // the states before each piece

  // `incoming` is on every node, or on the last alone.
  void find_costates(Index member) {
    const Index given = tables.incoming.shape[1] * sizes.state_rows(), first = chi.rows - given;
    std::fill_n(chi.data, first * chi.stride, 0.0);
    for (Index row = 0; row < given; row++)
      std::copy_n(tables.incoming.at(member) + row * sizes.width, sizes.width, chi[first + row]);
    for (Index j = sizes.samples; j-- > 0;) {
      for (Index system = 0; system < sizes.systems; system++) {
        add_dots(stepper.at(chi, j, system), stepper.at(chi, j + 1, system),
                 stepper.square(U, j, system));
      }
    }
  }

  // The share of the rows from `row` on, as many as the series takes at once.
  void add_samples(const Group& group, Index row) {
    ReverseSeries& own = series[group.system];
    gather(x, group, 0, row, before[0]);
    gather(chi, group, 1, row, costate);
    for (Index piece = 1; piece < sizes.pieces; piece++) {
      load(group, piece - 1);
      own.advance(before[piece] = before[piece - 1]);
    }
    for (Index piece = sizes.pieces; piece-- > 0;) {
      load(group, piece);
      own.reverse(before[piece], costate);
      collect(group, piece, own);
    }
  }

  // Spare lanes get zeros, and so add nothing.
  void gather(const Block& nodes, const Group& group, Index offset, Index row, Vectors& to) const {
    const Index columns = std::min(ReverseSeries::MOST_COLUMNS, sizes.rows - row);
    to.resize(sizes.width * columns);
    for (Index c = 0; c < columns; c++) {
      const double* first = stepper.at(nodes, group.sample + offset, group.system)[row + c];
      for (Index at = 0; at < sizes.width; at += LANES) {
        Vector square[LANES] = {};
        for (Index lane = 0; lane < group.lanes; lane++)
          square[lane] = qpronto::load(first + lane * sizes.state_rows() * nodes.stride + at);
        transpose(square);
        for (Index i = 0; i < std::min(LANES, sizes.width - at); i++)
          to[(at + i) * columns + c] = square[i];
      }
    }
  }

  Index point(const Group& group, Index lane, Index piece) const {
    return (group.sample + std::min(lane, group.lanes - 1)) * sizes.pieces + piece;
  }

  void load(const Group& group, Index piece) {
    for (Index lane = 0; lane < LANES; lane++) {
      const double* own =
          tables.amplitudes.at(group.member, point(group, lane, piece), group.system);
      for (Index term = 0; term < sizes.terms; term++) weights[term][lane] = own[term];
    }
    series[group.system].load(weights);
  }

  // From X̄ to the gradients in what X = X_drift + Σ c_a X_a is made of.
  void collect(const Group& group, Index piece, const ReverseSeries& own) {
    const Vectors& gradient = own.gradient;
    const Index entries = gradient.size();
    for (Index at = 0; tables.by_drift && at < entries; at++) totals[at] += gradient[at];
    for (Index term = 0; tables.by_operators && term < sizes.terms; term++) {
      for (Index at = 0; at < entries; at++)
        totals[(1 + term) * entries + at] += weights[term] * gradient[at];
    }
    if (!tables.by_amplitudes) return;
    sums.assign(sizes.terms + 1, Vector{});
    for (const Element& element : own.generator.elements) {
      if (sizes.complex && element.from % 2) continue;  // it repeats the row before
      sums[element.term] +=
          element.value * gradient[(element.from >> sizes.complex) * sizes.width + element.to];
    }
    for (Index lane = 0; lane < group.lanes; lane++) {
      double* to = tables.by_amplitudes.at(group.member, point(group, lane, piece), group.system);
      for (Index term = 0; term < sizes.terms; term++) to[term] += sums[term][lane];
    }
  }
};

}  // namespace

// `by_amplitudes` is added to, and the other gradients are written.
void backward(const Arguments& given) {
  const Tables tables(given);
  const Systems& systems = tables.systems;
  const bool alike = !systems.drift.strides[0] && !systems.operators.strides[0] &&
                     !systems.length.strides[0] && !systems.initial.strides[0];
  share_out(tables.members, given.count("threads", 1), [&](Queue& queue) {
    std::optional<Sweep> sweep;
    for (Index member; queue.pop(member);) {
      if (!sweep || !alike) sweep.emplace(tables, member);
      sweep->run(member);
    }
  });
}

}  // namespace qpronto

QPRONTO_KERNEL(backward)
