#!/bin/sh
# Install the last commit as a user would, from a wheel and from a git URL, with plain pip and no extras.
# Each gets a fresh environment and an empty cache, and runs the demo outside the checkout.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
python=$(sh "$root/scripts/find-python.sh")
commit=$(git -C "$root" rev-parse HEAD)
[ -z "$(git -C "$root" status --porcelain)" ] || echo "Uncommitted changes are not checked." >&2

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM
cd "$work"
# Nothing may come from the checkout, and without bytecode every start would parse PyMC again.
unset PYTHONPATH PYTHONHOME PYTHONDONTWRITEBYTECODE
export PIP_DISABLE_PIP_VERSION_CHECK=1

mkdir source
git -C "$root" archive "$commit" | tar -x -C source
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' source/pyproject.toml)

fail() {
    echo "check-install: $*" >&2
    exit 1
}

# check NAME REQUIREMENT, in the environment that is already in the folder NAME
check() {
    echo "== $1: installing $2"
    "$1/bin/pip" install --quiet --no-compile "$2"
    "$1/bin/pip" check
    found=$("$1/bin/bayesjm" --version)
    [ "$found" = "bayesjm $version" ] || fail "$1 is $found, but pyproject.toml says $version"
    BAYESJM_CACHE="$work/$1-cache" "$1/bin/bayesjm" demo --no-progress --out "$1-demo"
    for file in summary.csv fit.nc report.html; do
        [ -s "$1-demo/$file" ] || fail "the demo from $1 wrote no $file"
    done
    # The demo reaches only some modules, and the others may need a package that only an extra brings.
    "$1/bin/python" - "$1-demo/fit.nc" <<'PYTHON'
import importlib, pkgutil, sys

import bayesjm

for module in pkgutil.walk_packages(bayesjm.__path__, "bayesjm."):
    importlib.import_module(module.name)
bayesjm.load(sys.argv[1]).summary()
PYTHON
    rm -rf "$1"
}

"$python" -m venv wheel
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
rm -rf source
check wheel "$work"/dist/bayesjm-*.whl

"$python" -m venv git
check git "git+file://$(echo "$root" | sed 's/%/%25/g; s/ /%20/g')@$commit"

echo "bayesjm $version installs and runs its demo, from a wheel and from git."
