# Build it from the root of the checkout; compose.yaml does.

FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/scanrig \
    && /opt/scanrig/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.11-slim-bookworm
COPY --from=build /opt/scanrig /opt/scanrig
RUN useradd --uid 10001 --user-group --groups dialout --no-create-home scanrig \
    && install -d -o scanrig -g scanrig -m 0700 /var/lib/scanrig
ENV PATH=/opt/scanrig/bin:$PATH SCANRIG_STATE=/var/lib/scanrig
USER scanrig
WORKDIR /etc/scanrig
VOLUME /var/lib/scanrig
HEALTHCHECK --interval=60s --timeout=30s --start-period=60s \
    CMD ["scanrig", "status", "project.toml", "--check"]
ENTRYPOINT ["scanrig"]
CMD ["run", "project.toml"]
