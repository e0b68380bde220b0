ARG BASE=python:3.11-slim

FROM $BASE AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY daemon daemon
RUN python -m venv /opt/queuesight && /opt/queuesight/bin/pip install --no-cache-dir .

FROM $BASE
RUN useradd --uid 10001 --no-create-home queuesight && install -d -o queuesight /var/lib/queuesight
COPY --from=build /opt/queuesight /opt/queuesight
# The solver is compiled for the host's CPU at the first start, and kept on the volume.
ENV PATH=/opt/queuesight/bin:$PATH QUEUESIGHT_STATE=/var/lib/queuesight NUMBA_CACHE_DIR=/var/lib/queuesight/compiled
USER 10001
VOLUME /var/lib/queuesight
EXPOSE 9753
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9753/-/healthy', timeout=5)"]
ENTRYPOINT ["queuesight"]
CMD ["run", "/etc/queuesight/config.yaml", "--listen", "0.0.0.0:9753"]
