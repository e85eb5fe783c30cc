"""A kernel at the rows of a table, with no field and no fit, for `KernelCovariance`."""

from typing import Any

import numpy as np

from skmvn._core.typing import Array
from skmvn._field.kernels.base import Kernel, metric_in, terms_of
from skmvn._field.kernels.binding import bind, coordinate_positions, without_values
from skmvn._field.kernels.foreign import adapted, without_white_noise
from skmvn._field.model.part import Units
from skmvn._field.parameters import ParameterTable, Values
from skmvn._linalg.kernels import KernelFamily, indexed_names
from skmvn._linalg.sources import Covariance, NoisyCovariance
from skmvn._tables.geometry import metric_of
from skmvn._tables.reader import read_table

_NOISE = "noise_level"


class StandaloneKernel:
    """Takes its values from the kernel. A scale that is not given is 1."""

    def __init__(self, given_kernel: Kernel, X: Any) -> None:
        kernel, white = without_white_noise(adapted(given_kernel))
        assert kernel is not None
        table = read_table(X)
        coordinates = coordinate_positions(kernel, table, ())
        metric = metric_in(kernel, "euclidean")
        if coordinates:
            metric = metric_of(table.select(coordinates), metric)
        self._function, features, self._given, _ = bind(kernel, table, coordinates, metric, 1.0)
        data = without_values(np.hstack([feature.encode(table) for feature in features]))
        self._inputs = data.inputs
        self._entries = ParameterTable(self._function.parameters(data, Units(0.0, 1.0, 1.0, "")))
        if white:
            self._given[_NOISE] = sum(term.noise_level for term in white)
        values = self._working(self._given)
        missing = [name.partition(".")[2] for name in self._entries if name not in values]
        if any(getattr(term, "nu", None) == "auto" for term in terms_of(kernel)):
            missing.append("nu")
        if missing:
            raise ValueError(
                f"kernel={given_kernel!r} lacks {sorted(set(missing))}, and a KernelCovariance "
                "fits nothing. Give them, or pass a fitted field's kernel_."
            )

    def _working(self, given: Values) -> Values:
        scales = {name: 1.0 for name in self._entries if name.endswith(".scale")}
        return self._function.complete(self._entries.to_working(scales | given))

    def source(self, given: Values | None = None) -> Covariance:
        """The covariance at the kernel's own values, or at others in the user's units."""
        given = given or self._given
        source = self._function.at(self._function.with_derived(self._working(given)), self._inputs)
        noise = given.get(_NOISE)
        return NoisyCovariance(source, np.full(source.size, noise)) if noise else source

    def family(self) -> KernelFamily:
        """The covariance as a function of the given values' logs, or of an angle's radians."""
        names: list[str] = []
        theta = []
        slots = {}
        for name, value in self._given.items():
            slots[name] = np.arange(np.size(value)).reshape(np.shape(value)) + len(names)
            names += indexed_names(name, np.size(value))
            with np.errstate(divide="ignore"):
                theta += list(np.ravel(np.radians(value) if _is_angle(name) else np.log(value)))

        def at(theta: Array) -> Covariance:
            inverses = {name: np.degrees if _is_angle(name) else np.exp for name in slots}
            return self.source({name: inverses[name](theta[slots[name]]) for name in slots})

        return KernelFamily(np.array(theta), tuple(names), at)


def _is_angle(name: str) -> bool:
    return name.endswith(".angle")
