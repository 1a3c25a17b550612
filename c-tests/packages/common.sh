# shellcheck shell=bash
# Writes the user's project, with the README's programs, to user/ in an empty directory.
#
# From ctest come SOURCE_DIR, CRATE_DIR (where cargo builds), VERSION, and the tools
# CMAKE, CPACK, CARGO, CC and CXX.
# shellcheck source=c-tests/scripts/common.sh
source "$SOURCE_DIR/c-tests/scripts/common.sh"
unset LD_LIBRARY_PATH DESTDIR
warnings=(-Wall -Wextra -pedantic -Werror)
soname=libpagemem.so.${VERSION%%.*}

# program PAGE LANGUAGE OPENING CLOSING
program() {
  bash "$SOURCE_DIR/c-tests/scripts/fenced.sh" "$SOURCE_DIR/$1" "${@:2}"
}

cp -r "$SOURCE_DIR/c-tests/packages/user" user
program README.md c 'int main(void) {' '}' >user/readme.c
program README.md cpp 'int main() {' '}' >user/readme.cpp

cargo_settings=(-DPAGEMEM_CARGO="$CARGO" -DPAGEMEM_CARGO_TARGET_DIR="$CRATE_DIR")
# The command is only there to be packed, so no time goes into optimising it. cpack builds too.
export CARGO_PROFILE_COMMAND_OPT_LEVEL=0

# Builds pagemem in release/. Cargo finds the library compiled already.
build_library() {
  "$CMAKE" -S "$SOURCE_DIR" -B release -DPAGEMEM_EXAMPLES=OFF "${cargo_settings[@]}"
  "$CMAKE" --build release
}

# has_the_command PREFIX
has_the_command() {
  "$1/bin/pagemem" put command-data greetings hello 'hello, world'
  expect 0 '^hello, world $' "$1/bin/pagemem" get command-data greetings hello
}

greets() {
  expect 0 '^hello, world $' "$@"
}

loads_the_library() {
  expect 0 "NEEDED.*\[$soname\]" readelf --dynamic "$1"
}

contains_the_library() {
  expect 0 ' T pagemem_cache_put ' nm "$1"
}

# configure_user CMAKE_ARGUMENT...
configure_user() {
  "$CMAKE" -S user -B user-build -DCMAKE_{C,CXX}_FLAGS="${warnings[*]}" "$@"
}

build_and_run_user() {
  "$CMAKE" --build user-build
  local name
  for name in c_shared c_static cpp_shared; do
    greets "user-build/$name"
  done
  loads_the_library user-build/c_shared
  loads_the_library user-build/cpp_shared
  contains_the_library user-build/c_static
  expect 0 'Flags: .*NODELETE' readelf --dynamic user-build/libplugin.so
}

# pkg_config PREFIX ARGUMENT...
# Sets the array `flags`, and sees no package outside the prefix.
pkg_config() {
  local found answer
  found=$(find "$1" -name pkgconfig)
  answer=$(PKG_CONFIG_PATH='' PKG_CONFIG_LIBDIR=$found pkg-config "${@:2}" pagemem)
  # pkg-config writes a space in a path with a backslash, which this takes out again.
  # shellcheck disable=SC2162
  read -a flags <<<"$answer"
}

# build_and_run_with_pkg_config PREFIX
# Links the README's C program with each library.
build_and_run_with_pkg_config() {
  pkg_config "$1" --variable=libdir
  local libdir=${flags[*]}

  pkg_config "$1" --cflags --libs
  "$CC" -std=c99 "${warnings[@]}" user/readme.c "${flags[@]}" -o shared
  loads_the_library shared
  greets env LD_LIBRARY_PATH="$libdir" ./shared

  pkg_config "$1" --cflags --libs --static
  "$CC" "${warnings[@]}" user/readme.c "${flags[@]/#-lpagemem/-l:libpagemem.a}" -o static
  contains_the_library static
  greets ./static
}
