// The sweeps and jets of engines/matrix_free/, whose series.py is their reference.
//
// Blocks never meet. Each takes its tasks in turn, so only a running block needs scratch memory.
#include "matrix_free/block.h"

using namespace qpronto::matrix_free;

#define KERNEL extern "C" __global__ void __launch_bounds__(1024)

// z_0 = start + source_0,    readout_j = ⟨probe_j, z_j⟩,
// z_{j+1} = U_j z_j + Σ_a step_ja push_ja + source_{j+1},
//
// or its adjoint. A task carries LANES columns of one system through all samples. Column q is row
// q % rows of case q / rows.
KERNEL sweep(const Launch given) {
  for (Index task = blockIdx.x; task < given.tasks; task += gridDim.x) {
    const int system = task % given.systems, rows = given.rows, samples = given.samples;
    const int first = task / given.systems * LANES, left = given.cases * rows - first;
    const int lanes = left < LANES ? left : LANES;
    Block<false> z(given, system);

    const auto each_lane = [&](auto work) {
#pragma unroll 1
      for (int lane = 0; lane < lanes; lane++) {
        work(lane, (first + lane) / rows, (first + lane) % rows);
      }
    };
    const auto visit = [&](int step) {
      const int node = given.in_order(step, samples + 1);
      each_lane([&](int lane, int which, int row) {
        if (given.sources.data) z.add(lane, given.sources.at(which, node, system, row));
        if (given.nodes.data) z.write(0, lane, given.nodes.at(which, node, system, row));
      });
    };

    bool moving = given.start.data || given.sources.data;  // zeros need no propagating
    each_lane([&](int lane, int which, int row) {
      if (given.start.data) z.add(lane, given.start.at(which, system, row));
    });
    visit(0);
    for (int step = 0; step < samples; step++) {
      const int sample = given.in_order(step, samples);
      if (moving && given.probes.data) {
        z.read(given.probe_count * lanes, [&](int index) {
          const int probe = index / lanes, lane = index % lanes;
          const int which = (first + lane) / rows, row = (first + lane) % rows;
          return Reading{given.probes.at(sample, probe, system, row), 0, lane,
                         given.readouts.at(which, sample, probe, system) + row};
        });
      }
      if (moving) z.propagate(sample);
      each_lane([&](int lane, int which, int row) {
        for (int input = 0; input < given.inputs; input++) {
          const double size = given.steps.at(which, sample)[input];
          if (size == 0) continue;
          z.add(lane, given.pushes.at(sample, input, system, row), size), moving = true;
        }
      });
      visit(step + 1);
    }
    each_lane([&](int lane, int which, int row) {
      z.write(0, lane, given.final.at(which, system, row));
    });
  }
}

// A jet is a state y_0 with its derivatives y_1, y_2, … in one sample's inputs. Together they obey
// y_target' = Σ weight · G_term y_source. A task is LANES rows of one sample of one system.
KERNEL jets(const Launch given) {
  for (Index task = blockIdx.x; task < given.tasks; task += gridDim.x) {
    const int system = task % given.systems, sample = task / given.systems % given.samples;
    const int first = task / given.systems / given.samples * LANES, left = given.rows - first;
    const int lanes = left < LANES ? left : LANES;
    Block<true> y(given, system);
    for (int lane = 0; lane < lanes; lane++) {
      y.add(lane, given.start.at(sample, system, first + lane));
    }
    y.propagate(sample);
    for (int lane = 0; lane < lanes; lane++) {
      for (int input = 0; input < given.inputs; input++) {
        y.write(1 + input, lane, given.derivatives.at(sample, input, system, first + lane));
      }
    }
    if (!given.probes.data) continue;
    y.read(given.size * lanes, [&](int index) {
      const int vector = index / lanes, lane = index % lanes;
      return Reading{given.probes.at(sample, system, first + lane), vector, lane,
                     given.readouts.at(sample, vector, system) + first + lane};
    });
  }
}
