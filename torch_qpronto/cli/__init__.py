"""The `qpronto` command, which `python -m torch_qpronto` runs too.

`qpronto run` leaves its results in one folder, by default `runs/NAME`, then `runs/NAME-2` and so
on. A folder that holds another run, or whose run is still going, is refused.

| File | Contents |
|---|---|
| `solution.qps` | Every start, for `qp.load` |
| `pulse.csv` | The best pulse. A batch of problems gets one each, such as `pulse-0.csv` |
| `plot.png` | That pulse, the populations and the convergence; of a batch, the first problem's |
| `events.out.tfevents.*` | TensorBoard's curves |
| `checkpoint.qpc` | What `--resume` continues from |
| `run.json`, `.lock` | The source and flags, by which `--resume` finds the run, and its lock |

With `--resume`, only `--max-iterations`, `--device`, `--batch-size` and `--memory` may differ from
the first time. If there is no run to resume, one is begun. Ctrl-C or SIGTERM saves the checkpoint
and the best pulses so far, and a second Ctrl-C stops at once.

`qpronto export` writes the solution of a chip, spins or atoms as their own `export` does, with its
frequencies, delays and Z corrections. With `--pairs`, `--names`, `--samples` or another unit of
time, and for any other pulse, it writes the waveforms alone, and says what they leave out.

| Exit code | Meaning |
|---|---|
| 0 | Every problem has a finite pulse. The summary says whether it converged |
| 1 | Some problem has none, or another rank failed |
| 2 | Bad input, or a file that cannot be read or written. One line on stderr names the cause |
| 130, 143 | Stopped by Ctrl-C or SIGTERM |
"""

from torch_qpronto.cli.command import main

__all__ = ["main"]
