#!/usr/bin/env bash
# An installed tree works through CMake and pkg-config after it has been moved.
# shellcheck source=c-tests/packages/common.sh
source "$(dirname "$0")/common.sh"
needs pkg-config

build_library
"$CMAKE" --install release --prefix "$PWD/first"
prefix="$PWD/moved here"
mv first "$prefix"
rm -r release
expect 1 '^ $' grep -rIlF -e "$SOURCE_DIR" -e "$PWD" "$prefix"
has_the_command "$prefix"

expect 1 'compatible with requested version "99"' \
  configure_user -DCMAKE_PREFIX_PATH="$prefix" -DWANTED_VERSION=99
configure_user -DCMAKE_PREFIX_PATH="$prefix" -DWANTED_VERSION="$VERSION"
expect 0 "=$prefix/" grep '^pagemem_DIR' user-build/CMakeCache.txt
build_and_run_user

pkg_config "$prefix" --modversion
expect 0 '' test "${flags[*]}" = "$VERSION"
build_and_run_with_pkg_config "$prefix"

# The C++ manual, with the static library and under a later standard.
program docs/cpp.md cpp 'int main() {' '}' >manual.cpp
pkg_config "$prefix" --cflags --libs --static
"$CXX" -std=c++20 "${warnings[@]}" manual.cpp "${flags[@]/#-lpagemem/-l:libpagemem.a}" -o manual
expect 0 '^1815 1815 0 1815 1 absent ada 1815 alan 1912 grace alan Ada 36 PAGEMEM_DIRECTORY_IN_USE: ' \
  ./manual
