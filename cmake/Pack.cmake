# What `cpack` makes of the installed tree: a tarball, and a .deb where Debian's tools are present.

set(CPACK_GENERATOR TGZ)
set(CPACK_PACKAGE_FILE_NAME "pagemem-${PROJECT_VERSION}-linux-${CMAKE_SYSTEM_PROCESSOR}")
set(CPACK_PACKAGE_DIRECTORY "${PROJECT_BINARY_DIR}")
set(CPACK_PACKAGE_VENDOR "The pagemem project")
set(CPACK_PACKAGE_DESCRIPTION
  "The libraries, the C and C++ headers, files for CMake and pkg-config, and the pagemem command.")
set(CPACK_STRIP_FILES ON)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_SOURCE_IGNORE_FILES "/\\.git/" "${PROJECT_SOURCE_DIR}/(build|target|benches/raft-log/target|fuzz/(artifacts|corpus|target))/")

find_program(PAGEMEM_DPKG_SHLIBDEPS dpkg-shlibdeps)
if(PAGEMEM_DPKG_SHLIBDEPS)
  list(APPEND CPACK_GENERATOR DEB)
endif()
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_MAINTAINER "${CPACK_PACKAGE_VENDOR}")
set(CPACK_DEBIAN_PACKAGE_SECTION libs)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
# Other packages can then depend on the soname, and installing runs ldconfig.
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")

include(CPack)
