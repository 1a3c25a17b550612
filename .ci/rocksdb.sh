#!/usr/bin/env bash
# Lints and tests the feature `rocksdb`, which the preset `check` leaves out.
# With arguments it runs cargo with them instead: .ci/rocksdb.sh test --test conformance batches
# Keep build/rocksdb between runs: it holds RocksDB itself, which takes minutes to compile.
set -euo pipefail
cd "$(dirname "$0")/.."

# The folder of the crate that bundles RocksDB's source. Its name has the version in it.
bundle=$(cargo metadata --locked --features rocksdb --format-version 1 |
  grep -o '"manifest_path":"[^"]*/librocksdb-sys-[^"/]*' | cut -d '"' -f 4)
library=$PWD/build/rocksdb/${bundle##*/}

# The definitions are the crate's for Linux.
compile_unit() {
  "${CXX:-c++}" -std=c++20 -O0 -w -fPIC -pipe -include cstdint \
    -I "$bundle/rocksdb" -I "$bundle/rocksdb/include" \
    -D{NDEBUG,HAVE_ALIGNED_NEW,HAVE_UINT128_EXTENSION,OS_LINUX} \
    -DROCKSDB_{PLATFORM_POSIX,LIB_IO_POSIX,{SCHED_GETCPU,AUXV_GETAUXVAL,FALLOCATE,RANGESYNC}_PRESENT} \
    -c "$1.cc" -o "$1.o"
}

# The crate would compile that source a file at a time, and again for clippy and for each change of
# a profile or of a dependency of its build script. As one unit, like RocksDB's own target `unity.a`,
# it takes a fraction of the time. Two units keep two cores busy.
compile_rocksdb() {
  mkdir -p "$library"
  cd "$library"
  sed '/build_version/d; s/.*/#include "&"/' "$bundle/rocksdb_lib_sources.txt" >unit.txt
  echo "#include \"$bundle/build_version.cc\"" >>unit.txt
  grep -E '"(cache|db)/' unit.txt >unit1.cc
  grep -vE '"(cache|db)/' unit.txt >unit2.cc
  compile_unit unit1 &
  compile_unit unit2
  wait $!
  ar rcs unit.a unit1.o unit2.o
  mv unit.a librocksdb.a
  rm unit*
}

# Unoptimised, which is the quickest to build, and shares the build scripts with clippy.
with_rocksdb() {
  ROCKSDB_LIB_DIR=$library ROCKSDB_STATIC=1 \
    cargo "$1" --locked --features rocksdb --profile dev "${@:2}"
}

[[ -e $library/librocksdb.a ]] || compile_rocksdb &
compiling=$!
trap 'wait' EXIT
if (($# > 0)); then
  wait $compiling
  with_rocksdb "$@"
else
  # This needs no library.
  with_rocksdb clippy --lib --test conformance -- --deny warnings
  wait $compiling
  with_rocksdb test --config profile.dev.debug=false --test conformance rocksdb
fi
