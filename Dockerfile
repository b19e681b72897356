# The bank service. It holds no model, so it needs no torch.
FROM python:3.11-slim-bookworm

WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY proto proto
COPY bank_service bank_service
COPY client client
COPY evaluator evaluator
COPY builder builder
COPY console console
COPY cli cli
RUN pip install --no-cache-dir --constraint constraints.txt .
RUN useradd --uid 10001 rlc && install -d -o rlc /data

USER 10001
WORKDIR /data
# The service refuses this address until it is given RLC_TOKENS or RLC_ALLOW_ANONYMOUS.
ENV RLC_DATA=/data RLC_CACHE=/data/cache RLC_LISTEN=0.0.0.0:50051
VOLUME /data
EXPOSE 50051
HEALTHCHECK --interval=10s --timeout=10s --start-period=20s CMD ["rlc-bank", "health"]
ENTRYPOINT ["rlc-bank"]
CMD ["serve"]
