"""Stored pickles name each class by the module that held it then, so those names must resolve."""

import sys
from importlib import import_module
from types import ModuleType

# (the module in a pickle, the module of today): the names. `Old=New` was also renamed.
MOVED = {
    ("checks", "results.warnings"): "FarFromTargetWarning GradientWarning ReplayWarning",
    ("continuous.integrator", "engines.continuous.integrator"): "Integrator",
    (
        "model.costs",
        "model.costs.builtin",
    ): "Effort Population Smoothness _semidefinite=semidefinite",
    ("model.costs.builtin", "model.costs.builtin"): "_semidefinite=semidefinite",
    ("model.ensemble", "model.systems.ensemble"): "Ensemble",
    ("model.schedule", "model.time_function"): (
        "Schedule=TimeFunction any_values not_negative positive"
    ),
    ("model.system", "model.systems.system"): "System",
    ("model.targets", "model.targets.builtin"): (
        "Density Expectation Gate StateTransfer TerminalCost _States"
    ),
    ("model.user_cost", "model.costs.user"): "RunningCost",
    ("nn", "report.board"): "_Log=LayerBoard",
    ("pulse", "results.pulse"): "Pulse",
    ("solution", "results.solution"): "Solution",
    ("solve", "api.solve"): "solve",
    ("solver.guesses", "driver.guesses"): "Curve",
    ("solver.record", "results.record"): "History Record",
    ("solver.status", "results.status"): "Status",
}


def resolve_pickled_names() -> None:
    """Call it once the package is imported: a module that is not there by then gets a stand-in."""
    for (then, now), names in MOVED.items():
        path, home = f"torch_qpronto.{then}", import_module(f"torch_qpronto.{now}")
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names.split():
            setattr(module, name.partition("=")[0], getattr(home, name.rpartition("=")[2]))
