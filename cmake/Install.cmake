# What `cmake --install` puts in place. No file names the prefix, so the tree can be moved.

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

set(shared_name "libpagemem.so.${PROJECT_VERSION}")
set(staging "${PROJECT_BINARY_DIR}/package")
set(cmake_dir "${CMAKE_INSTALL_LIBDIR}/cmake/pagemem")
set(pc_dir "${CMAKE_INSTALL_LIBDIR}/pkgconfig")

install(FILES include/pagemem.h bindings/pagemem.hpp TYPE INCLUDE)
install(DIRECTORY bindings/pagemem TYPE INCLUDE)
if(PAGEMEM_COMMAND)
  install(PROGRAMS "${pagemem_command}" TYPE BIN)
endif()
install(FILES LICENSE TYPE DOC)

# CMake links and strips only the libraries that it compiles, so both are spelled out for these.
file(MAKE_DIRECTORY "${staging}")
file(CREATE_LINK "${shared_name}" "${staging}/${pagemem_soname}" SYMBOLIC)
file(CREATE_LINK "${pagemem_soname}" "${staging}/libpagemem.so" SYMBOLIC)
install(FILES "${pagemem_library_dir}/libpagemem.so" TYPE LIB RENAME "${shared_name}")
install(FILES
  "${staging}/${pagemem_soname}" "${staging}/libpagemem.so" "${pagemem_library_dir}/libpagemem.a"
  TYPE LIB)
string(CONFIGURE [[
  if(CMAKE_INSTALL_DO_STRIP)
    set(libdir "@CMAKE_INSTALL_LIBDIR@")
    cmake_path(ABSOLUTE_PATH libdir BASE_DIRECTORY "${CMAKE_INSTALL_PREFIX}/")
    execute_process(
      COMMAND "@CMAKE_STRIP@" --strip-debug --remove-section=.llvmbc --remove-section=.llvmcmd
        "$ENV{DESTDIR}${libdir}/@shared_name@" "$ENV{DESTDIR}${libdir}/libpagemem.a"
      COMMAND_ERROR_IS_FATAL ANY)
  endif()]] strip_libraries @ONLY)
install(CODE "${strip_libraries}")

configure_package_config_file(
  cmake/package/pagemem-config.cmake.in "${staging}/pagemem-config.cmake"
  INSTALL_DESTINATION "${cmake_dir}"
  PATH_VARS CMAKE_INSTALL_LIBDIR CMAKE_INSTALL_INCLUDEDIR
  NO_SET_AND_CHECK_MACRO)
write_basic_package_version_file("${staging}/pagemem-config-version.cmake"
  COMPATIBILITY SameMajorVersion)
install(FILES
  "${staging}/pagemem-config.cmake" "${staging}/pagemem-config-version.cmake"
  cmake/package/pagemem-targets.cmake
  DESTINATION "${cmake_dir}")

# A folder that was given as an absolute path stays one.
if(IS_ABSOLUTE "${pc_dir}")
  set(pc_prefix "${CMAKE_INSTALL_PREFIX}")
else()
  file(RELATIVE_PATH way_up "/prefix/${pc_dir}" /prefix)
  string(REGEX REPLACE "/$" "" pc_prefix "\${pcfiledir}/${way_up}")
endif()
cmake_path(APPEND pc_libdir "\${prefix}" "${CMAKE_INSTALL_LIBDIR}")
cmake_path(APPEND pc_includedir "\${prefix}" "${CMAKE_INSTALL_INCLUDEDIR}")
list(TRANSFORM pagemem_system_libraries PREPEND -l OUTPUT_VARIABLE pc_system_libraries)
list(JOIN pc_system_libraries " " pc_system_libraries)
configure_file(cmake/package/pagemem.pc.in "${staging}/pagemem.pc" @ONLY)
install(FILES "${staging}/pagemem.pc" DESTINATION "${pc_dir}")
