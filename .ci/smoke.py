"""Run the README's example with the copy of the package in the working directory."""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path.cwd()))

import pymc_miis as miis

if __name__ == "__main__":
    assert Path(miis.__file__).is_relative_to(Path.cwd())
    readme, names = (Path(__file__).parent.parent / "README.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", readme, flags=re.DOTALL)[0], names)
    # The exact mean is by quadrature over tau.
    row = miis.summary(names["idata"]).loc["tau"]
    assert abs(row["mean"] - 3.29037) < 5 * row["mcse_mean"] < 0.1, row
