"""The one loop of every run."""

from collections.abc import Callable

from .._linalg.checks import NonFiniteError
from .._problem.objective import OutOfCalls
from .iterate import Iterate
from .selector import Selector
from .stop import CUT_SHORT, Stop


def minimize(selector: Selector, observer: Callable[[Iterate], bool]) -> Iterate:
    """The last iterate. `observer` sees each one, and may end the run.

    The user's functions fail in two ways that no method can mend: `maxfun` is spent,
    or a derivative is not finite. The run then ends at the latest iterate.
    """
    observer(iterate := selector.first_iterate())
    try:
        iterate = selector.review(iterate)
        while iterate.stop is None:
            method, nit = selector.method, iterate.nit
            if method.should_test(iterate):
                iterate = method.test(iterate)
            elif nit >= selector.settings.maxiter:
                iterate = iterate.stopped(Stop.MAXITER)
            else:
                iterate = method.step(iterate)
            if iterate.nit > nit and observer(iterate):
                iterate = iterate.stopped(Stop.CALLBACK)
            iterate = selector.review(iterate)
    except OutOfCalls:
        iterate = iterate.stopped(Stop.MAXFUN)
    except NonFiniteError as error:
        iterate = iterate.stopped(Stop.NON_FINITE, str(error))
    return selector.best(iterate) if iterate.stop in CUT_SHORT else iterate
