#!/usr/bin/env bash
# CPack's tarball works wherever it is unpacked.
# shellcheck source=c-tests/packages/common.sh
source "$(dirname "$0")/common.sh"
needs pkg-config

build_library
"$CPACK" --config release/CPackConfig.cmake -G TGZ
name=pagemem-$VERSION-linux-$(uname -m)
tar -xf "release/$name.tar.gz"

has_the_command "$name"
build_and_run_with_pkg_config "$PWD/$name"
configure_user -DCMAKE_PREFIX_PATH="$PWD/$name"
expect 0 "=$PWD/$name/" grep '^pagemem_DIR' user-build/CMakeCache.txt
build_and_run_user
