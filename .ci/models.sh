#!/usr/bin/env bash
# Runs the models of the concurrent code under loom. An argument picks those with it in their name.
set -euo pipefail
cd "$(dirname "$0")/.."

# No other test can run on loom's primitives.
RUSTFLAGS="--cfg loom" cargo test --locked --lib --profile models -- "${1:-models::}"
