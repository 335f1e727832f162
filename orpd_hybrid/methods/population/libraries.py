"""Adapters for L-SHADE, PSO, CMA-ES and any algorithm of NiaPy, as standard baselines for comparisons.

They are called through the same interface as a user's own optimiser.

Each searches the unit cube, so that a control whose lower and upper limits are equal causes no trouble.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from itertools import count
from typing import Any, ClassVar

import numpy as np

from orpd_hybrid.errors import InputError
from orpd_hybrid.methods.population import niapy_bridge
from orpd_hybrid.methods.population.objective import CountedObjective
from orpd_hybrid.search.base import require_count
from orpd_hybrid.util.arrays import Floats

Score = Callable[[Any], Any]  # Such a function gives the fitness of one position, or of each row of a batch.


@dataclass(frozen=True)
class LibraryMethod(ABC):
    library: ClassVar[str]
    population: int = 0  # With 0, the population has the size that the method's authors recommend.

    def __post_init__(self) -> None:
        if self.population != 0:
            require_count("population", self.population, 4, 100_000)
        if find_spec(self.library) is None:
            name = type(self).__name__.lower()
            raise InputError(f"The method '{name}' needs {self.library}. Install it: pip install {self.library}")

    @property
    def options(self) -> dict[str, Any]:
        return asdict(self)

    def __call__(self, bounds: Floats, objective: Any, budget: int, seed: int) -> None:
        lower, upper = bounds.T
        self.search(lambda at: objective(lower + np.asarray(at) * (upper - lower)), len(bounds), budget, seed)

    @abstractmethod
    def search(self, score: Score, dimensions: int, budget: int, seed: int) -> None:
        """Minimise `score` over the unit cube. `score` ends the search with an exception once the budget is spent."""


class LSHADE(LibraryMethod):
    """Differential evolution with adapted parameters and a shrinking population (Tanabe and Fukunaga, 2014)."""

    library = "niapy"

    def search(self, score: Score, dimensions: int, budget: int, seed: int) -> None:
        name = "LpsrSuccessHistoryAdaptiveDifferentialEvolution"
        algorithm = niapy_bridge.made(name, {"population_size": self.population or 18 * dimensions}, seed)
        niapy_bridge.minimise(algorithm, score, dimensions, budget)


@dataclass(frozen=True)
class NiaPy(LibraryMethod):
    """Any algorithm of NiaPy, by its class's name or its abbreviation."""

    library = "niapy"
    algorithm: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def with_options(cls, options: Mapping[str, Any]) -> "NiaPy":
        parameters = dict(options)
        name = parameters.pop("algorithm", "")
        if "population" in parameters and "population_size" not in parameters:
            parameters["population_size"] = parameters.pop("population")
        return cls(0, name, parameters)

    def __post_init__(self) -> None:
        super().__post_init__()
        if "population_size" in self.parameters:
            require_count("population", self.parameters["population_size"], 1, 100_000)
        niapy_bridge.made(self.algorithm, self.parameters, seed=0)

    @property
    def options(self) -> dict[str, Any]:
        return {"algorithm": self.algorithm, **dict(sorted(self.parameters.items()))}

    def __call__(self, bounds: Floats, objective: CountedObjective, budget: int, seed: int) -> None:
        super().__call__(bounds, lambda x: objective._score_despite_nan(x[None])[0], budget, seed)

    def search(self, score: Score, dimensions: int, budget: int, seed: int) -> None:
        niapy_bridge.minimise(niapy_bridge.made(self.algorithm, self.parameters, seed), score, dimensions, budget)


class PSO(LibraryMethod):
    """Particle swarm optimisation, with the adaptive coefficients of Zhan, Zhang, Li and Chung (2009)."""

    library = "pymoo"

    def search(self, score: Score, dimensions: int, budget: int, seed: int) -> None:
        from pymoo.algorithms.soo.nonconvex import pso
        from pymoo.core.problem import Problem
        from pymoo.optimize import minimize

        class Cube(Problem):
            def _evaluate(self, x: Floats, out: dict[str, Any]) -> None:
                out["F"] = score(x)

        minimize(Cube(n_var=dimensions, xl=0.0, xu=1.0), pso.PSO(self.population or 25), ("n_eval", budget), seed=seed)


class CMAES(LibraryMethod):
    """Hansen's CMA-ES. Each time it converges, it starts again with twice the population (Auger and Hansen, 2005)."""

    library = "cma"

    def search(self, score: Score, dimensions: int, budget: int, seed: int) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cma warns if the libraries for its plots are missing.
            import cma

        rng = np.random.default_rng(seed)
        first = self.population or 4 + int(3 * math.log(dimensions))
        options = {
            "bounds": [0, 1],
            "verbose": -9,
            "seed": math.nan,
            "signals_filename": "",  # Otherwise a file in the working folder could change cma's options.
            "randn": lambda *shape: rng.standard_normal(shape),
        }
        for restart in count():
            start = rng.random(max(dimensions, 2))  # cma needs two dimensions at least, so one may be a dummy.
            strategy = cma.CMAEvolutionStrategy(start, 0.3, {**options, "popsize": first * 2**restart})
            while not strategy.stop():
                asked = strategy.ask()
                strategy.tell(asked, score(np.array(asked)[:, :dimensions]).tolist())


LIBRARY_METHODS: dict[str, type[LibraryMethod]] = {kind.__name__.lower(): kind for kind in (LSHADE, PSO, CMAES, NiaPy)}
