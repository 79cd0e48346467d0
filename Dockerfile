# Any Debian-based image with Python 3.11 or later will do.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
ARG PIP_INDEX_URL
ARG CFLAGS
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN command -v gcc || { apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev; }
RUN python -m venv /opt/overlayd
WORKDIR /source

# The dependencies have a layer of their own, which outlasts changes to the source.
COPY pyproject.toml ./
RUN python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
        >requirements.txt \
    && /opt/overlayd/bin/pip install --requirement requirements.txt

COPY . .
RUN OVERLAYD_COMPILE=always /opt/overlayd/bin/pip install . \
    && /opt/overlayd/bin/pip uninstall --yes pip

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="overlayd" \
      org.opencontainers.image.description="Multicasts events over minimum-delay trees" \
      org.opencontainers.image.licenses="MIT"
COPY --from=build /opt/overlayd /opt/overlayd
COPY deploy/healthcheck.py /opt/overlayd/healthcheck.py
# A node writes nothing. The folder is for the Compose testbed, whose volume takes its owner from it.
RUN install --directory --owner=7464 --group=7464 --mode=700 /var/lib/overlayd
ENV PATH=/opt/overlayd/bin:$PATH
USER 7464:7464
EXPOSE 7464/udp 4222 8222
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python", "-IS", "/opt/overlayd/healthcheck.py"]
# A stop with events still to send can take 31 s, and Docker allows 10 s unless it is run with --stop-timeout 40.
STOPSIGNAL SIGTERM
ENTRYPOINT ["overlayd"]
CMD ["run"]
