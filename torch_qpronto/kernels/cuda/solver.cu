// Whole iterations on a card, by the code of common/ that the CPU runs too.
//
// A team takes one member after the other from a common queue, and each as far as it can go. So the
// host waits once for all of that, and no member waits for another.
//
// engines/cuda/engine.py defines TEAM, INPUTS and the macros of series.h. RESIDENT is the number of
// teams that a multiprocessor must have registers for.
#include "../common/solver/ledger.h"

// Its twin is in engines/cuda/engine.py.
struct Launch {
  const qpronto::Entry* table;
  long long entries;
  double* arenas;
  long long arena_size;
  qpronto::Signals* signals;
};

extern "C" __global__ void __launch_bounds__(TEAM, RESIDENT) advance(const Launch launch) {
  using namespace qpronto;
  form_team(launch.arenas + blockIdx.x * launch.arena_size, launch.arena_size, launch.signals);
  const Arguments given(launch.table, launch.entries);
  const Systems systems(given);
  const Ledger ledger(given, systems.sizes);
  auto now = [] { return ask_once([] { return seconds(); }); };
  const double deadline = now() + given.number("seconds");
  auto is_late = [&] { return now() >= deadline; };
  auto next = [&] { return ask_once([&] { return atomicAdd(&launch.signals->taken, 1ull); }); };

  std::optional<Problem> problem;
  std::optional<Options> options;
  for (Index member; (member = next()) < ledger.members;) {
    if (!ledger.is_due(member, problem && is_late())) continue;
    if (const Index index = member % systems.problems; !problem || problem->index != index) {
      problem.emplace(given, systems, index);
      options.emplace(given, systems, index);
    }
    ledger.advance(member, *problem, *options, is_late);
  }
}
