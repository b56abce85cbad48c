"""ArviZ's result of cross-validation, whose class changed with ArviZ 1."""

from typing import Any

import numpy as np
import xarray as xr


def loo_result(
    elpd_i: xr.DataArray, pareto_k: xr.DataArray, p: float, n_samples: int, good_k: float
) -> Any:
    import arviz

    is_old = arviz.__version__.startswith("0.")
    elpd = float(elpd_i.sum())
    se = float(np.sqrt(elpd_i.size * elpd_i.values.var(ddof=0 if is_old else 1)))
    fields: dict[str, Any] = {
        "n_samples": n_samples,
        "n_data_points": elpd_i.size,
        "warning": bool((pareto_k > good_k).any()),
        "elpd_i": elpd_i.rename("elpd_i"),
        "pareto_k": pareto_k.rename("pareto_k"),
        "scale": "log",
        "good_k": good_k,
    }
    if is_old:
        fields = {"elpd_loo": elpd, "se": se, "p_loo": p} | fields
        fields["loo_i"] = elpd_i.rename("loo_i")
        return arviz.ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    fields |= {"elpd": elpd, "se": se, "p": p}
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    fields["kind"] = "loo"
    return utils.ELPDData(**fields)
