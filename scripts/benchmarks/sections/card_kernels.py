"""What compiling the Triton kernels takes. It needs no card."""

from __future__ import annotations

from benchmarks.cases import CORE
from benchmarks.report import Report, Target, number, seconds
from benchmarks.settings import Settings


def compiled(settings: Settings) -> Report:
    """Each case's Triton kernels for an A100 and an H100: the slowest to compile, and spills."""
    from gpu_check.compiling import for_case  # Triton is not on every platform

    report, everything = Report(), []
    for name in list(CORE)[: settings.size(len(CORE), quick=1)]:
        for capability in 80, 90:
            everything += (built := for_case(CORE[name](), capability))
            spills = ", ".join(f"{each.name}: {each.stack}" for each in built if each.stack)
            slowest = seconds(max(each.seconds for each in built))
            report.rows.append(
                {"Case": name, "Card": f"sm_{capability}", "Slowest": slowest, "Stack": spills}
            )
    slowest, stack = (
        max(each.seconds for each in everything),
        max(each.stack for each in everything),
    )
    report.targets.append(Target.at_most("Compiling one kernel", seconds(slowest), seconds(5)))
    report.targets.append(Target.at_most("Bytes of stack", number(stack, "d"), number(0, "d")))
    return report
