# From the root of the checkout: docker build -f deploy/Dockerfile -t streaming-mpm .

FROM python:3.11-slim-bookworm AS build
# The package's extras to install, such as [postgresql].
ARG EXTRAS=""
COPY pyproject.toml README.md LICENSE /src/
COPY streaming_mpm /src/streaming_mpm
RUN python -m venv /opt/mpm && /opt/mpm/bin/pip install --no-cache-dir "/src${EXTRAS}"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-create-home mpm \
    && install -d -o mpm -g mpm /var/lib/streaming-mpm /var/cache/streaming-mpm
COPY --from=build /opt/mpm /opt/mpm

# Numba keeps machine code for one model of processor, by default the one that it runs on. Naming
# the model lets the code compiled here serve on any host. x86-64-v3 adds AVX2, and needs it.
ARG CPU=generic
ENV NUMBA_CPU_NAME=${CPU}
ENV NUMBA_CPU_FEATURES=""
ENV NUMBA_CACHE_DIR=/var/cache/streaming-mpm
ENV PATH=/opt/mpm/bin:${PATH}
ENV MPM_STATE=/var/lib/streaming-mpm/state.sqlite
ENV MPM_HTTP=0.0.0.0:9464

USER 10001
RUN ["python", "-c", "from streaming_mpm.matching.startup import load_kernels; load_kernels()"]

VOLUME /var/lib/streaming-mpm
EXPOSE 9464
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
ENTRYPOINT ["streaming-mpm"]
CMD ["serve"]
