#!/usr/bin/env bash
# Runs the threaded Rust tests under AddressSanitizer, which needs a nightly toolchain.
set -euo pipefail
cd "$(dirname "$0")/.."

# Naming the target keeps the sanitizer out of build scripts and macros.
target=$(rustc +nightly --print host-tuple)
export RUSTFLAGS=-Zsanitizer=address
cargo +nightly test --locked --target "$target" --target-dir build/sanitize --no-fail-fast \
  --lib --test store -- threads:: locks::tests:: ffi::handles:: memory::tests:: schedules::
