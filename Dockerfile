# Any Debian 12 image serves as the base.
ARG BASE_IMAGE=debian:12-slim
FROM ${BASE_IMAGE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

# For a private package index: its address, and the PEM text of its certificate. Neither stays in the image.
ARG PIP_INDEX_URL
ARG PIP_CA_CERTIFICATE
COPY requirements.lock setup.cfg pyproject.toml README.md LICENSE /src/
COPY aslflow /src/aslflow
RUN set -e; \
    [ -n "$PIP_INDEX_URL" ] || unset PIP_INDEX_URL; \
    if [ -n "$PIP_CA_CERTIFICATE" ]; then echo "$PIP_CA_CERTIFICATE" > /src/ca.pem; export PIP_CERT=/src/ca.pem; fi; \
    python3 -m venv /opt/aslflow; \
    /opt/aslflow/bin/pip install --no-cache-dir --constraint /src/requirements.lock /src; \
    rm -rf /src

# Apptainer mounts the user's home: its Python packages must not get in.
ENV PATH=/opt/aslflow/bin:$PATH PYTHONNOUSERSITE=1 LANG=C.UTF-8
ENTRYPOINT ["/opt/aslflow/bin/aslflow"]
