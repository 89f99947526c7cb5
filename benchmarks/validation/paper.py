"""The simulation study of Ye, Li and Guan (2015), with default settings, beside its published table.

python benchmarks/validation/paper.py --out out/paper
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesjm as bjm
from bayesjm.studies.running import Study

METHODS = ["two-stage", "mcem", "nuts"]
STUDIES: dict[str, dict[str, Any]] = {
    "gaussian": {"model_file": "paper_gaussian", "replicates": 100, "select_components": [1, 2, 3]},
    "binary": {"model_file": "paper_binary", "replicates": 100},
    "binary-2000": {"model_file": "paper_binary", "replicates": 20, "n_subjects": 2000},
}
PARAMETERS = ["beta[1]", "beta[2]", "eta[z]", "eigenvalue[1]", "eigenvalue[2]", "noise_variance"]
# The paper's Table 1: means, then SDs, over 100 replicates. Its joint method is MCEM.
PUBLISHED = {
    ("gaussian", "two-stage"): [
        [0.8154, 0.8092, 0.7972, 8.9248, 2.0224, 0.4443],
        [0.0911, 0.1513, 0.3302, 1.1193, 0.3183, 0.0147],
    ],
    ("gaussian", "mcem"): [
        [0.9824, 1.0130, 0.9782, 9.1184, 2.0861, 0.4839],
        [0.1253, 0.1926, 0.3885, 1.1558, 0.3349, 0.0157],
    ],
    ("binary", "two-stage"): [
        [0.8187, 0.6681, 0.4642, 6.4365, 2.1158],
        [0.1759, 0.4840, 0.2658, 1.1685, 0.5384],
    ],
    ("binary", "mcem"): [[0.9798, 0.9890, 0.9997, 9.3307, 2.2823], [0.1380, 0.1727, 0.3724, 1.9894, 0.8342]],
}


def beside_published(name: str, study: Study) -> pd.DataFrame:
    """Lay a study out like the paper's table, as "mean (SD)", under the published rows."""
    rows = {f"published {method}": found for (design, method), found in PUBLISHED.items() if design == name}
    rows |= {method: own[["mean", "sd"]].T for method, own in study.table.groupby("method", sort=False)}
    cells = [[f"{mean:#.3g} ({sd:#.3g})" for mean, sd in np.array(found).T] for found in rows.values()]
    return pd.DataFrame(cells, index=list(rows), columns=PARAMETERS[: len(cells[0])])


def main(out: Path, only: list[str], replicates: int | None, cores: int | None) -> None:
    """Run the studies and print them."""
    for name in only:
        settings = STUDIES[name] | ({"replicates": replicates} if replicates else {})
        study = bjm.study(**settings, methods=METHODS, out=out / name, cores=cores)
        print(name, beside_published(name, study).to_string(), study, "", sep="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
