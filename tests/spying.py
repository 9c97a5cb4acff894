"""Watch the iterations of a solve."""

from torch_qpronto.solver import advance


def before_each_iteration(hook, patch=setattr):
    """Calls `hook(ledger)`, which has one record for each member that is about to iterate."""
    iterate = advance.iterate

    def watched(now, *arguments):
        hook(now.ledger)
        return iterate(now, *arguments)

    patch(advance, "iterate", watched)
