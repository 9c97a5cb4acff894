// The members of a batch between two calls, as solver/fused.py keeps them, and how one is advanced.
// Member i belongs to problem i mod `problems`.
#pragma once

#include "iteration.h"

namespace qpronto {

class Ledger {
 public:
  const Array<double> controls;
  const Index members = controls.shape[0];

  OUTLINE Ledger(const Arguments& given, const Sizes& sizes)
      : controls(given.array<double>("controls", {ANY, sizes.samples, sizes.inputs})),
        rows(given.array<double>("state", {State::FIELDS + 2, members})),
        multipliers(given.optional<double>("multipliers", {members, ANY})),
        trace(given.array<double>("trace", {4, members, ANY})),
        curves(given.optional<double>("curves", {6, members, room() + 1})),
        states(given.optional<double>(
            "states", {members, sizes.samples + 1, sizes.systems, sizes.rows, sizes.width})),
        most(given.number("max_iterations")),
        least(given.number("least")) {}

  // Whether a member is fresh or can iterate. If it is `late`, only those are due that have traced
  // fewer than `least` iterations.
  bool is_due(Index index, bool late) const {
    const State state = read(index);
    return (goes_on(state) || (state.status == RUNNING && state.fresh)) &&
           !(late && state.traced >= least);
  }

  // Scores a member if it is fresh, and iterates it until it stops, its trace is full or it is
  // late. It is stored whole or not at all.
  template <class Clock>
  void advance(Index index, Problem& problem, const Options& options, Clock is_late) const {
    Member member(problem, options, read(index), Reals(controls.at(index), problem.sizes.values()));
    read(index, member.barrier,
         (problem.limits ? problem.limits->count : 0) + problem.terminal.tail.count);
    State& state = member.state;
    if (state.fresh) member.assess();
    once([&] { show(index, state); });
    for (bool first = true; goes_on(state) && (first || state.traced < least || !is_late());
         first = false) {
      member.iterate();
      state.traced++;
      once([&] { note(index, state.traced - 1, state, true), show(index, state); });
    }
    write(index, member);
  }

 private:
  // `rows` has one for each field of a state, and then the barrier's μ and ρ.
  Array<double> rows, multipliers, trace, curves, states;
  double most, least;  // iterations

  Index room() const { return trace.shape[2]; }

  bool goes_on(const State& state) const {
    return state.status == RUNNING && state.iterations < most && state.traced < room();
  }

  State read(Index member) const {
    State state;
    Index row = 0;
    state.for_each([&](auto& field) {
      const double value = *rows.at(row++, member);
      if (!std::is_floating_point_v<decltype(+field)> && !(value >= 0 && value < 0x1p53))
        refuse_argument("state", "is out of range");
      field = value;
    });
    return state;
  }

  void read(Index member, Barrier& barrier, Index count) const {
    Arguments::require(multipliers.shape[1] == count, "multipliers", "has the wrong shape");
    barrier.weight = *rows.at(State::FIELDS, member);
    barrier.penalty = *rows.at(State::FIELDS + 1, member);
    barrier.multipliers = Reals(multipliers.at(member), count);
  }

  // A column of the history. After the last iteration the cost and −Dg repeat, and no step is
  // taken.
  void note(Index member, Index column, const State& state, bool stepped) const {
    const double values[] = {state.cost, state.dg, stepped ? state.step_size : 0,
                             double(stepped && state.newton)};
    for (Index row = 0; row < 4; row++) *trace.at(row, member, column) = values[row];
  }

  // For those who watch: the figures of the guess, or of the latest iteration.
  void show(Index member, const State& state) const {
    if (!curves || state.traced > room()) return;
    const double values[] = {state.cost,      state.infidelity,     state.dg,
                             state.step_size, double(state.newton), double(state.feasible)};
    for (Index row = 0; row < 6; row++) *curves.at(row, member, state.traced) = values[row];
  }

  void write(Index index, Member& member) const {
    const State& state = member.state;
    const Barrier& barrier = member.barrier;
    once([&] {
      Index row = 0;
      member.state.for_each([&](double field) { *rows.at(row++, index) = field; });
      *rows.at(row++, index) = barrier.weight;
      *rows.at(row, index) = barrier.penalty;
    });
    for_each(room() - state.traced,
             [&](Index left) { note(index, state.traced + left, state, false); });
    copy(multipliers.at(index), barrier.multipliers.data(), barrier.multipliers.size());
    copy(controls.at(index), member.trajectory.controls.data(), member.trajectory.controls.size());
    if (states) write_compact(member.trajectory.states, states.at(index));
  }
};

}  // namespace qpronto
