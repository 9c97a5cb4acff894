// The kernels that run whole iterations, for problems made of built-in parts alone.
// One thread takes a member as far as it can go.
#include <chrono>

#include "../common/solver/ledger.h"
#include "support/arguments.h"

namespace qpronto {
namespace {

class Batch {
 public:
  const Systems systems;
  const Sizes& sizes = systems.sizes;
  const Array<double> controls;
  const Index members = controls.shape[0];

  explicit Batch(const Arguments& given)
      : systems(given),
        controls(given.array<double>("controls", {ANY, sizes.samples, sizes.inputs})),
        given(given) {}

  Reals pulse(Index member) const { return Reals(controls.at(member), sizes.values()); }

  // Calls work(member, problem) for those that are `due`.
  template <class Due, class Work>
  void for_each(Due due, Work work) const {
    const Index threads = given.count("threads", 1);
    std::optional<Relay> relay;
    if (!sizes.linear) relay.emplace(given.function<Relay::Function>("function"), threads);
    auto work_off = [&](Queue& queue) {
      Recycler recycler;
      std::optional<Problem> problem;
      for (Index member; queue.pop(member);) {
        if (!due(member)) continue;
        const Index index = member % systems.problems;
        if (!problem || problem->index != index)
          problem.emplace(given, systems, index, relay ? &*relay : nullptr);
        work(member, *problem);
      }
    };
    if (relay) return relay->share_out(members, given.count("together", 1), work_off);
    share_out(members, threads, work_off);
  }

 private:
  const Arguments& given;
};

}  // namespace

// Advances the members that are due. It is late after `seconds`, so that Python can look for
// Ctrl-C.
void advance(const Arguments& given) {
  using Clock = std::chrono::steady_clock;
  const Batch batch(given);
  const Ledger ledger(given, batch.sizes);
  const auto deadline = Clock::now() + std::chrono::duration<double>(given.number("seconds"));
  auto is_late = [&] { return Clock::now() >= deadline; };
  std::atomic<bool> begun{false};  // however late it is, one member advances
  batch.for_each(
      [&](Index index) {
        return ledger.is_due(index, false) &&
               ledger.is_due(index, begun.exchange(true) && is_late());
      },
      [&](Index index, Problem& problem) {
        ledger.advance(index, problem, Options(given, batch.systems, problem.index), is_late);
      });
}

// Replaces `controls` by those with which the regulator tracks `curve`, which need be no
// trajectory.
void follow(const Arguments& given) {
  const Batch batch(given);
  const Sizes& sizes = batch.sizes;
  const auto curves = given.array<const double>(
      "curve", {batch.members, sizes.samples + 1, sizes.systems, sizes.rows, sizes.width});
  batch.for_each([](Index) { return true; },
                 [&](Index member, Problem& problem) {
                   Trajectory curve = problem.rollout(batch.pulse(member));
                   curve.states = Matrix::from(curves.at(member), curve.states.rows, sizes.width);
                   problem.costs = {};
                   const LQModel model(problem, curve, Expansion(sizes), LQModel::EXACT);
                   const Reals controls =
                       Tracker(model, Tracking(given, batch.systems, problem.index), false)
                           .track(Reals(sizes.values()));
                   problem.round(controls);
                   std::copy(controls.begin(), controls.end(), batch.controls.at(member));
                 });
}

// The cost and its exact gradient, without any barrier.
void differentiate(const Arguments& given) {
  const Batch batch(given);
  const auto costs = given.array<double>("cost", {batch.members});
  const auto gradients =
      given.array<double>("gradient", {batch.members, batch.sizes.samples, batch.sizes.inputs});
  batch.for_each([](Index) { return true; },
                 [&](Index member, Problem& problem) {
                   const Trajectory trajectory = problem.rollout(batch.pulse(member));
                   const LQModel model(problem, trajectory, Expansion(batch.sizes), LQModel::EXACT);
                   *costs.at(member) = trajectory.cost;
                   std::copy(model.gradient.begin(), model.gradient.end(), gradients.at(member));
                 });
}

}  // namespace qpronto

QPRONTO_KERNEL(advance)
QPRONTO_KERNEL(follow)
QPRONTO_KERNEL(differentiate)
