"""Fit the paper's Gaussian model to data that break it: bias, coverage, and whether the checks notice.

python benchmarks/validation/wrong_models.py --out out/wrong-models
"""

import argparse
from pathlib import Path

import pandas as pd

import bayesjm as bjm
from bayesjm.model_files.analysis import shipped_model

# Each design is the paper's, with these edits to its model file.
EDITS = {
    "right-model": {},
    "skewed-scores": {"n_subjects = 100": "n_subjects = 100\nscore_skewness = 2"},
    "missed-component": {
        '/sqrt(10)"]': '/sqrt(10)", "1"]',
        "eigenvalues = [9, 2.25]": "eigenvalues = [9, 2.25, 1]",
        "beta = [1, 1]": "beta = [1, 1, 1]",
    },
    "serial-correlation": {"noise_variance = 0.49": "noise_variance = 0.49\nautocorrelation = 0.5"},
}


def main(out: Path, replicates: int, cores: int | None) -> None:
    """Run a study of each design, and print them side by side."""
    out.mkdir(parents=True, exist_ok=True)
    studies = {}
    for name, edits in EDITS.items():
        text = shipped_model("paper_gaussian").read_text("utf-8")
        for old, new in edits.items():
            assert text.count(old) == 1, old
            text = text.replace(old, new)
        file = out / f"{name}.toml"
        file.write_text(text, "utf-8")
        studies[name] = bjm.study(file, replicates=replicates, out=out / name, checks=True, cores=cores)
    for table, row, columns in [
        ("table", "parameter", ["mean", "mean_mcse", "coverage", "unconverged"]),
        ("curves", "curve", ["ise", "coverage"]),
        ("checks", "check", ["rejected"]),
    ]:
        for column in columns:
            side_by_side = {name: getattr(s, table).set_index(row)[column] for name, s in studies.items()}
            print(column, pd.concat(side_by_side, axis=1).round(3).to_string(), "", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
