// The exact Hessian H of the cost at a minimum, for sensitivity/hessian.py. Its factors are kept
// from the forward pass to the backward pass, under a number that Python holds.
#include <map>

#include "../common/solver/lq_model.h"
#include "support/arguments.h"
#include "support/threads.h"

namespace qpronto {
namespace {

// One member's H, which outlives the model that it came from.
struct Kept {
  Index values = 0;
  std::optional<Condensed> hessian;
  Reals metric;
  std::optional<Riccati> factors;

  void take_from(const LQModel& model, const Block& states) {
    hessian.emplace(model.newton(Matrix::zeros(states.rows, states.columns))).keep_effects();
    metric = model.metric, values = model.gradient.size();
  }
};

using Shelf = std::shared_ptr<std::vector<Kept>>;

std::mutex guard;
std::map<Index, Shelf> shelves;

// Calls work(place, kept) for each of `members`.
template <class Work>
void for_each_kept(const Arguments& given, Work work) {
  Shelf shelf;
  {
    std::lock_guard lock(guard);
    shelf = shelves.at(given.count("key"));
  }
  const auto members = given.array<const std::int64_t>("members", {ANY});
  share_out(members.shape[0], given.count("threads", 1), [&](Queue& queue) {
    for (Index place; queue.pop(place);)
      work(place, members.shape[0], shelf->at(*members.at(place)));
  });
}

}  // namespace

// Keeps each member's H under `key`, and writes the damping's `metric`. For problems with linear
// inputs and without limits.
void keep_hessians(const Arguments& given) {
  const Systems systems(given);
  const Sizes& sizes = systems.sizes;
  const Index members = systems.problems;
  given.require(sizes.linear && !given.count("limits"), "limits or function", "is not supported");
  const auto controls =
      given.array<const double>("controls", {members, sizes.samples, sizes.inputs});
  const auto metric = given.array<double>("metric", {members, sizes.inputs});
  const Shelf shelf = std::make_shared<std::vector<Kept>>(members);
  share_out(members, given.count("threads", 1), [&](Queue& queue) {
    for (Index member; queue.pop(member);) {
      Problem problem(given, systems, member);
      const Trajectory trajectory = problem.rollout(Reals(controls.at(member), sizes.values()));
      const LQModel model(problem, trajectory, Expansion(sizes), LQModel::EXACT);
      (*shelf)[member].take_from(model, trajectory.states);
      std::copy(model.metric.begin(), model.metric.end(), metric.at(member));
    }
  });
  std::lock_guard lock(guard);
  shelves[given.count("key")] = shelf;
}

// Factorises H + damping · metric in place of any earlier factors, and says if it is `definite`.
void factorise_hessians(const Arguments& given) {
  for_each_kept(given, [&](Index place, Index count, Kept& kept) {
    Reals shift = kept.metric;
    scale(shift, *given.array<const double>("damping", {count}).at(place));
    *given.array<bool>("definite", {count}).at(place) =
        kept.factors.emplace(*kept.hessian, shift).definite;
  });
}

// Replaces each of the `vectors` γ by −(H + damping · metric)⁻¹ γ.
void solve_hessians(const Arguments& given) {
  for_each_kept(given, [&](Index place, Index count, Kept& kept) {
    double* vector = given.array<double>("vectors", {count, kept.values}).at(place);
    given.require(kept.factors && kept.factors->definite, "members", "lacks definite factors");
    const Reals step = kept.factors->solve(Reals(vector, kept.values));
    std::copy(step.begin(), step.end(), vector);
  });
}

void drop_hessians(const Arguments& given) {
  std::lock_guard lock(guard);
  shelves.erase(given.count("key"));
}

}  // namespace qpronto

QPRONTO_KERNEL(keep_hessians)
QPRONTO_KERNEL(factorise_hessians)
QPRONTO_KERNEL(solve_hessians)
QPRONTO_KERNEL(drop_hessians)
