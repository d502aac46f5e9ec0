FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY models models
COPY streaming streaming
COPY service service
RUN python -m venv /opt/neurobeat \
    && /opt/neurobeat/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/neurobeat /opt/neurobeat
RUN useradd --uid 10001 --create-home neurobeat && install -d -o neurobeat -m 700 /data
ENV PATH=/opt/neurobeat/bin:$PATH \
    NUMBA_CACHE_DIR=/home/neurobeat/kernels \
    NEUROBEAT_DATA_DIR=/data \
    NEUROBEAT_HOST=0.0.0.0
USER 10001
WORKDIR /home/neurobeat
RUN ["neurobeat", "compile"]
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=90s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz', timeout=4)"]
ENTRYPOINT ["neurobeat"]
CMD ["serve"]
