# From the checkout's root:
#   make image
#   mkdir -p results && docker run --rm --user "$(id -u)" -v "$PWD/results:/work/results" fenics_ldt
ARG BASE=debian:13-slim
FROM ${BASE}

ENV FENICS_LDT_CACHE=/opt/stack
# The scripts come first, so that a change to the package does not rebuild the stack.
COPY scripts /opt/fenics_ldt/scripts
COPY setup.cfg /opt/fenics_ldt/setup.cfg
RUN /opt/fenics_ldt/scripts/with-stack true && rm -rf /var/lib/apt/lists/* /root/.cache
RUN useradd --create-home ldt && install -d -m 777 /work /work/results
COPY . /opt/fenics_ldt

# Compiled kernels go where any user id may write.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
ENV PYOP2_CACHE_DIR=/tmp/cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/tmp/cache/tsfc
USER ldt
WORKDIR /work
ENTRYPOINT ["/opt/fenics_ldt/scripts/with-stack"]
CMD ["python", "/opt/fenics_ldt/demos/kdv.py"]
