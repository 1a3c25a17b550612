#!/usr/bin/env bash
# CPack's .deb says what it needs, and its files work. It is unpacked, and not installed.
# shellcheck source=c-tests/packages/common.sh
source "$(dirname "$0")/common.sh"
needs dpkg-deb dpkg-shlibdeps file pkg-config

build_library
"$CPACK" --config release/CPackConfig.cmake -G DEB
deb=release/pagemem_${VERSION}_$(dpkg --print-architecture).deb

expect 0 'libc6 \(>= ' dpkg-deb --field "$deb" Depends
expect 0 "^libpagemem ${VERSION%%.*} pagemem " dpkg-deb --info "$deb" shlibs
dpkg-deb --control "$deb" control
expect 0 ldconfig grep -r ldconfig control

dpkg-deb --extract "$deb" root
readelf --section-headers "root/usr/lib/$soname" >sections
expect 1 '' grep -F .debug_info sections
build_and_run_with_pkg_config "$PWD/root/usr"
has_the_command root/usr
