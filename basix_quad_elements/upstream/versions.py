"""Whether a DOLFINx that we can work with is installed."""

from importlib import import_module

#: The release series whose internals `hooks` and `compiler` were written against.
SUPPORTED = "0.11"
_ADVICE = (
    f'install DOLFINx {SUPPORTED}, for instance with pip install "basix-quad-elements[dolfinx]"'
)


def missing_engine() -> str | None:
    """Say what to install if DOLFINx is absent, and raise if it is a release we do not know."""
    try:
        # The DOLFINx wheel can only be loaded after MPI.
        import_module("mpi4py.MPI")
        versions = {name: import_module(name).__version__ for name in ("dolfinx", "ffcx", "basix")}
        import_module("petsc4py")
    except ImportError as error:
        return f"this needs DOLFINx with PETSc, which did not load ({error}); {_ADVICE}"
    for name, version in versions.items():
        if version.split(".")[:2] != SUPPORTED.split("."):
            raise ImportError(
                f"basix_quad_elements hooks into the internals of FEniCSx {SUPPORTED} and does not "
                f"support {name} {version}; {_ADVICE}"
            )
    return None
