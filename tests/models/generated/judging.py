"""Sample a generated model, and judge each method's estimates against the exact means."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pymc_miis as miis
from tests.helpers import sample
from tests.models.generated.models import Generated, generate

METHODS, LARGEST_Z = ("mc", "rb", "cv"), 5.0
_QUADRATURE_ERROR = 1e-9  # relative to a mean's size and sd


@dataclass
class Verdict:
    """`z` and `ess` have an entry for each element of each quantity."""

    names: NDArray
    z: NDArray
    ess: NDArray
    warned: bool
    log_gain: float = 0.0  # of the median mean, by its error bar, over the plain draws

    @property
    def largest_z(self) -> float:
        return float(np.abs(self.z).max())

    @property
    def n_silent_misses(self) -> int:
        return 0 if self.warned else int(np.sum(~(np.abs(self.z) < LARGEST_Z)))

    @property
    def coverage(self) -> float:
        """Each quantity counts alike, however many elements it has."""
        covers = np.abs(self.z) < 1.96
        return float(np.mean([covers[self.names == x].mean() for x in np.unique(self.names)]))


@dataclass
class Outcome:
    seed: int
    kind: str
    label: str
    verdicts: dict[str, Verdict]


def judge(generated: Generated, idata: Any, method: str) -> Verdict:
    names, rows, warned = [], [], False
    for name, exact in generated.means.items():
        function = generated.functions.get(name)
        asked = {"f": {name: function}} if function else {"var_names": [name]}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = miis.estimate(idata, method=method, **asked)[name]
            except ValueError as error:
                if "no Rao-Blackwell estimate" not in str(error):
                    raise
                continue
        warned |= any("Do not trust" in str(x.message) for x in caught)
        mean, error, ess = found.values.reshape(-1, 3).T
        slack = _QUADRATURE_ERROR * (np.abs(exact) + error * np.sqrt(np.nan_to_num(ess)))
        rows.append([(mean - exact) / np.hypot(error, slack), ess])
        names += [name] * len(mean)
    return Verdict(np.array(names), *np.hstack(rows), warned)


def judge_all(seed: int, generated: Generated, idata: Any) -> Outcome:
    verdicts = {method: judge(generated, idata, method) for method in METHODS}
    plain = verdicts["mc"]
    for verdict in verdicts.values():
        gains = verdict.ess / plain.ess[np.isin(plain.names, verdict.names)]
        verdict.log_gain = float(np.log(np.nanmedian(gains)))
    return Outcome(seed, generated.kind, generated.label, verdicts)


def run(seed: int, draws: int = 1000, random_seed: int | None = None) -> Outcome:
    generated = generate(seed)
    step = miis.MIISGibbs(model=generated.model)
    random_seed = seed if random_seed is None else random_seed
    idata = sample(step, draws, tune=300, model=generated.model, random_seed=random_seed)
    return judge_all(seed, generated, idata)
