"""The kernels' base classes: sums, products, printing, and the interface of a single term."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.gaussian_process import kernels as sklearn_kernels

from skmvn._core.storage import VersionedPickle
from skmvn._core.typing import Array
from skmvn._field.model.covariance.protocol import CovarianceFunction
from skmvn._field.model.features import Features
from skmvn._field.parameters import Values
from skmvn._linalg.kernels import KernelFamily, TableKernel
from skmvn._linalg.sources import Covariance
from skmvn._tables.table import Table


class TermContext(NamedTuple):
    """What a term is told of the field that it is built for."""

    table: Table
    #: The positions of its own columns, and of the field's coordinates.
    positions: tuple[int, ...]
    coordinates: tuple[int, ...]
    metric: str
    #: The user's value of one working unit of y; 1 for a factor without the units of y.
    y_unit: float
    #: How many earlier terms of its kind have the same columns. Such terms need different starts,
    #: or by symmetry the search would keep them equal.
    n_alike: int


class Kernel(VersionedPickle, TableKernel, BaseEstimator):
    """The base of the kernels. They add and multiply, with each other and with scikit-learn's.

    Examples
    --------
    >>> from skmvn.kernels import Matern, Same
    >>> Matern(["x", "y"], nu=1.5) * Matern("day") + Same("station")
    Matern(['x', 'y'], nu=1.5) * Matern('day') + Same('station')
    """

    def __add__(self, other: Any) -> "Kernel":
        return Sum(self, other) if _is_kernel(other) else NotImplemented

    def __rmul__(self, other: Any) -> "Kernel":
        raise TypeError(
            f"A kernel cannot be multiplied by {other!r}. Give one of its terms a scale."
        )

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, other) if _is_kernel(other) else self.__rmul__(other)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Kernel) or type(other) is not type(self):
            return False
        arguments = self.get_params(deep=False)
        other_arguments = other.get_params(deep=False)
        return all(np.array_equal(arguments[name], other_arguments[name]) for name in arguments)

    def __hash__(self) -> int:
        return hash(type(self))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self)}

    @staticmethod
    def _source(whole: Any, X: Any) -> Covariance:
        # Imported here, because that module imports this one.
        from skmvn._field.kernels.standalone import StandaloneKernel

        return StandaloneKernel(whole, X).source()

    @staticmethod
    def _family(whole: Any, X: Any) -> KernelFamily:
        from skmvn._field.kernels.standalone import StandaloneKernel

        return StandaloneKernel(whole, X).family()


def _is_kernel(value: Any) -> bool:
    return isinstance(value, Kernel | sklearn_kernels.Kernel)


class SimpleKernel(Kernel):
    """A kernel that is not a sum or a product. A subclass writes `_features` and `_function`.

    An argument with the name of one of the function's parameters holds its value, or None.
    """

    def _columns(self) -> Any:
        """Names or positions of the columns of X; None for the coordinates."""
        return getattr(self, "columns", None)

    def _features(self, context: TermContext) -> Features:
        """Check the arguments, and say how its columns become inputs."""
        raise NotImplementedError

    def _function(self, context: TermContext, features: Any, inputs: Array) -> CovarianceFunction:
        """Its covariance function. `inputs` are the training rows, as `features` encodes them."""
        raise NotImplementedError

    def _settled(self, context: TermContext, features: Any) -> Values:
        """Arguments that the field decided, and that its fitted copy needs to stand alone."""
        return {}

    def _given(self, names: Iterable[str]) -> Values:
        """The user's values for those of the function's parameters that have one."""
        given = {name: getattr(self, name, None) for name in names}
        return {name: value for name, value in given.items() if value is not None}

    def _with_values(self, values: Values) -> Any:
        """A copy that holds the values of its function's parameters, in the user's units."""
        arguments = self.get_params(deep=False)
        return clone(self).set_params(
            **{name: values[name] for name in arguments if name in values}
        )

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shown = []
        for name, argument in inspect.signature(type(self)).parameters.items():
            value = getattr(self, name)
            if value is None or (isinstance(value, str) and value == argument.default):
                continue
            is_keyword = argument.kind == argument.KEYWORD_ONLY
            shown.append(f"{name}={_short(value)}" if is_keyword else _short(value, digits=15))
        return f"{type(self).__name__}({', '.join(shown)})"


def _short(value: Any, digits: int = 3) -> str:
    """`value` as it is printed in a kernel, with floats to that many significant `digits`."""
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(_short(item, digits) for item in value)}]"
    if isinstance(value, float) and np.isfinite(value):
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    return repr(value.item() if isinstance(value, np.generic) else value)


class _Operator(Kernel):
    def __init__(self, k1: Any, k2: Any) -> None:
        self.k1 = k1
        self.k2 = k2

    def _operands(self) -> Iterator[Any]:
        """The operands, with chains of this operator flattened: a, b and c for (a + b) + c."""
        for operand in (self.k1, self.k2):
            if type(operand) is type(self):
                yield from operand._operands()
            else:
                yield operand


class Sum(_Operator):
    """The covariance of the sum of two independent fields: ``k1 + k2``.

    Parameters
    ----------
    k1, k2 : kernel
        The terms.

    Examples
    --------
    >>> from skmvn.kernels import Matern, Same
    >>> (Matern() + Same("station")).k2
    Same('station')
    """

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"{self.k1!r} + {self.k2!r}"


class Product(_Operator):
    """A covariance that is high only where both factors are: ``k1 * k2``.

    It has one free scale: that of its first factor, or if a factor is a sum those of its terms. The
    other factors' scales stay at 1, or at the values that they were given.

    Parameters
    ----------
    k1, k2 : kernel
        The factors.

    Examples
    --------
    >>> from skmvn.kernels import Matern, Periodic
    >>> Matern(["x", "y"]) * (Matern("day") + Periodic("day", 365.25))
    Matern(['x', 'y']) * (Matern('day') + Periodic('day', 365.25))
    """

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        sums = (Sum, sklearn_kernels.Sum)
        return " * ".join(
            f"({k!r})" if isinstance(k, sums) else repr(k) for k in (self.k1, self.k2)
        )


def metric_in(kernel: Kernel, metric: str) -> str:
    """The metric "geographic" if any of the kernel's terms has it, and else `metric`."""
    is_geographic = any(getattr(term, "metric", None) == "geographic" for term in terms_of(kernel))
    return "geographic" if is_geographic else metric


def terms_of(kernel: Any) -> Iterator[SimpleKernel]:
    """The simple kernels within a kernel, from left to right."""
    if isinstance(kernel, Sum | Product):
        yield from terms_of(kernel.k1)
        yield from terms_of(kernel.k2)
    else:
        yield kernel
