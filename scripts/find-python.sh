#!/bin/sh
# Print the path of a Python 3.12 or newer: $PYTHON if set, else from PATH, else from pyenv.

try() {
    # Asking the interpreter also weeds out pyenv's shims for versions that are not active.
    "$1" -c 'import sys, venv, ensurepip; sys.version_info >= (3, 12) or sys.exit(1); print(sys.executable)' \
        2>/dev/null && exit 0
}

if [ -n "${PYTHON:-}" ]; then
    try "$PYTHON"
    echo "PYTHON=$PYTHON is not a Python 3.12 or newer with the venv module." >&2
    exit 1
fi

# The oldest suitable version first: it is the likeliest to have wheels of numba and nutpie.
for name in python3 python3.12 python3.13 python3.14 python; do
    try "$name"
done
root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
for python in "$root"/versions/3.*/bin/python; do
    try "$python"
done

echo "bayesjm needs Python 3.12 or newer with the venv module, and found none on PATH or in pyenv; install one, or name it with PYTHON=/path/to/python." >&2
exit 1
