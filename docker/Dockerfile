# From the top of the checkout:  docker build -f docker/Dockerfile -t basix-quad-elements .
# On the official DOLFINx image:  add --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:trixie-slim
FROM ${BASE}

WORKDIR /opt/basix-quad-elements
COPY pyproject.toml README.md LICENSE ./
COPY basix_quad_elements basix_quad_elements
COPY demos demos
COPY docker docker
RUN sh docker/install.sh

ENV PATH=/opt/venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib
USER fenics
CMD ["python3", "demos/plate.py"]
