# Build from the repository's root, with --target server or --target client.

FROM python:3.11-slim-bookworm AS build
# The default torch brings several GB of CUDA. Name PyTorch's CPU index here to leave that out.
ARG PIP_EXTRA_INDEX_URL=""
WORKDIR /source
COPY . .
RUN python -m venv /opt/fedeeg \
    && /opt/fedeeg/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm AS runtime
COPY --from=build /opt/fedeeg /opt/fedeeg
RUN useradd --uid 10001 --user-group --no-create-home fedeeg \
    && install --directory --owner fedeeg --group fedeeg /state /post
ENV PATH="/opt/fedeeg/bin:$PATH" HOME=/tmp
USER 10001:10001
WORKDIR /state
VOLUME /state
ENTRYPOINT ["fedeeg"]

FROM runtime AS server
EXPOSE 8443
CMD ["server", "start", "/state/home"]

FROM runtime AS client
CMD ["client", "start", "/state/home"]
