#!/usr/bin/env bash
# Generates the Python stubs and their types from the contract. With --check, fails if the committed ones differ.
set -euo pipefail
cd "$(dirname "$0")/.."
out=proto
if [ "${1:-}" = --check ]; then
  out=$(mktemp -d)
  trap 'rm -r "$out"' EXIT
fi
PATH="$PWD/.venv/bin:$PATH" python -m grpc_tools.protoc -I proto \
  --python_out="$out" --grpc_python_out="$out" --mypy_out="quiet:$out" --mypy_grpc_out="quiet:$out" \
  proto/rlc_proto/v1/*.proto
for stub in "$out"/rlc_proto/v1/*_pb2*; do
  cmp "$stub" "proto/${stub#"$out"/}" || { echo "the stubs are stale: run \`make stubs\`" >&2; exit 1; }
done
