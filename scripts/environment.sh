# Sourced by the scripts beside it, which set `root`.

# prepare EXTRAS [PIP_ARGUMENT...]: make .venv and install this checkout into it, unless that is
# already done for these kernels and dependencies. Then put it first on the PATH.
prepare() {
  venv="$root/.venv"
  extras=$1
  shift
  stamp="$venv/installed-$( {
    echo "$root" "$(command -v "${CXX:-c++}")"
    cd "$root" && cat pyproject.toml hatch_build.py gpudiff/models/shapes.py kernels/*.h kernels/cpu/* kernels/series/*
  } | cksum | cut -d ' ' -f 1)"
  if ! grep -qsxF "$extras $*" "$stamp"; then
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
      echo "gpudiff needs Python 3.11 or later, and '$python' is not. Set PYTHON to one that is." >&2
      exit 2
    }
    echo "Setting up, once. This takes about a minute." >&2
    echo "1/2: making a Python environment in $venv" >&2
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    echo "2/2: installing the dependencies, and compiling the CPU kernels" >&2
    (
      cd "$root"
      [ $# -eq 0 ] || "$venv/bin/pip" install --quiet 'pip>=25.1' # for --group
      "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile --editable ".[$extras]" "$@"
    ) >&2
    [ -e "$stamp" ] || rm -f "$venv"/installed-*
    echo "$extras $*" >>"$stamp"
  fi
  export PATH="$venv/bin:$PATH"
  unset PYTHONDONTWRITEBYTECODE # pip compiled nothing, so Python must cache what it uses.
}

# The CUDA extra that suits this machine's driver, if it has one.
cuda_extra() {
  nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: \(1[23]\).*/cuda\1/p'
}
