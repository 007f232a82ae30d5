#!/bin/sh
# Create a virtual environment in which the DOLFINx wheel can compile forms, or say what is missing.
# Usage: [PYTHON=interpreter] make-venv.sh FOLDER
set -eu
venv=$1

fail() {
    printf 'error: %s\n' "$@" >&2
    exit 1
}

# Run it rather than trust its name: a pyenv shim can be on PATH and not work.
is_usable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
has_headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
sys.exit(sys.version_info < (3, 12) or not has_headers)' >/dev/null 2>&1
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3 python3.14
    for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
        printf '%s\n' "$python"
    done
    uv python find --system '>=3.12' 2>/dev/null || true
}

find_python() {
    candidates | while IFS= read -r python; do
        if is_usable "$python"; then
            printf '%s\n' "$python"
            break
        fi
    done
}

if ! is_usable "$venv/bin/python" || ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=${PYTHON:-$(find_python)}
    is_usable "$python" || fail "DOLFINx needs Python 3.12 or later, with its venv module and C headers, and ${PYTHON:-PATH, pyenv and uv} gave none.
  On Debian 13 or Ubuntu 24.04:  sudo apt-get install python3-venv python3-dev
  Anywhere else:                 uv python install 3.12   (or: pyenv install 3.12)"
    echo "Creating $venv with $python"
    "$python" -m venv --clear "$venv"
fi

compiler=${CC:-$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
# The compiler's name may come with flags, so it is left unquoted.
echo '#include <math.h>' | $compiler -x c -c -o /dev/null - 2>/dev/null ||
    fail "DOLFINx compiles forms as it runs, and the C compiler '$compiler' does not work.
  On Debian or Ubuntu:  sudo apt-get install gcc libc6-dev
  On Fedora:            sudo dnf install gcc
  Or set CC to a compiler that you have."
