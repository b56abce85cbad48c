"""How large is a saved result, full and compact, beside one that holds only its draws?"""

import copy
import tempfile
import time
from pathlib import Path
from typing import Any

import pymc_miis as miis
from examples.benchmarks import study
from tests.models import gallery


def saved_size(idata: Any) -> int:
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(path := Path(folder, "result.nc"), engine="h5netcdf")
        return path.stat().st_size


def measure(name: str, draws: int) -> list[float]:
    model = gallery.MODELS[name]()[0]
    full = study.sample(miis.MIISGibbs(model=model), model, draws, 2, random_seed=1)
    start = time.process_time()
    small = miis.compact(full)
    seconds, plain = time.process_time() - start, copy.deepcopy(small)
    del plain["sample_stats"]
    if not miis.summary(small).equals(miis.summary(full)):
        raise SystemExit(f"{name}: the summaries differ.")
    size = saved_size(plain)
    return [size / 1e6, saved_size(full) / size, saved_size(small) / size, seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = study.parser(__doc__)
    parser.add_argument("models", nargs="*", default=list(gallery.MODELS))
    options = parser.parse_args(arguments)
    study.quieten()
    draws = 100 if options.quick else 1000
    rows = [[name, *(f"{x:.3g}" for x in measure(name, draws))] for name in options.models]
    header = ["Model", "Plain (MB)", "Full over plain", "Compact over plain", "Seconds to compact"]
    study.print_table("Two chains, saved as netCDF", header, rows)


if __name__ == "__main__":
    main()
