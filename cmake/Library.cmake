# Builds the crate with cargo, and offers it as pagemem::shared, pagemem::static and pagemem::cpp.
# The libraries land in lib/ under the build folder.

set(PAGEMEM_CARGO_TARGET_DIR "${PROJECT_BINARY_DIR}/cargo" CACHE PATH
  "Where cargo builds; build folders that share it compile the crate once")

# make does not pass its job server on to cargo, which would warn about the flags that describe it.
set(pagemem_cargo
  "${CMAKE_COMMAND}" -E env --unset=MAKEFLAGS --unset=MFLAGS
  "CARGO_TARGET_DIR=${PAGEMEM_CARGO_TARGET_DIR}" "${PAGEMEM_CARGO}")

set(pagemem_library_dir "${PROJECT_BINARY_DIR}/lib")
file(MAKE_DIRECTORY "${pagemem_library_dir}")

# The C ABI only grows within a major version.
set(pagemem_soname "libpagemem.so.${PROJECT_VERSION_MAJOR}")
# What Rust's standard library needs beside the C library.
set(pagemem_system_libraries pthread dl m rt util)

set(pagemem_features)
if(PAGEMEM_ROCKSDB)
  set(pagemem_features --features rocksdb)
  list(PREPEND pagemem_system_libraries stdc++)
endif()

# Cargo knows what is out of date, so it always runs. The rlib is left out because cargo skips
# link-time optimisation in a build that produces one. The soname is given here because from
# build.rs it would also reach every shared library that depends on the crate. The cfg gives
# these libraries the allocator of src/allocator/backstop.rs, which a Rust program must not inherit.
add_custom_target(pagemem_crate ALL
  COMMAND ${pagemem_cargo} rustc --lib --release --locked --crate-type cdylib,staticlib
    ${pagemem_features} -- --cfg pagemem_c_library -C "link-arg=-Wl,-soname,${pagemem_soname}"
  COMMAND "${CMAKE_COMMAND}" -E copy_if_different
    "${PAGEMEM_CARGO_TARGET_DIR}/release/libpagemem.so"
    "${PAGEMEM_CARGO_TARGET_DIR}/release/libpagemem.a"
    "${pagemem_library_dir}"
  COMMAND "${CMAKE_COMMAND}" -E create_symlink
    libpagemem.so "${pagemem_library_dir}/${pagemem_soname}"
  BYPRODUCTS "${pagemem_library_dir}/libpagemem.so" "${pagemem_library_dir}/libpagemem.a"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  COMMENT "Building libpagemem with cargo"
  USES_TERMINAL VERBATIM)

include(cmake/package/pagemem-targets.cmake)
pagemem_import_targets(
  SHARED "${pagemem_library_dir}/libpagemem.so"
  SONAME "${pagemem_soname}"
  STATIC "${pagemem_library_dir}/libpagemem.a"
  SYSTEM_LIBRARIES ${pagemem_system_libraries}
  HEADERS "${PROJECT_SOURCE_DIR}/include" "${PROJECT_SOURCE_DIR}/bindings")

foreach(library pagemem::shared pagemem::static pagemem::cpp)
  add_dependencies(${library} pagemem_crate)
  set_target_properties(${library} PROPERTIES IMPORTED_GLOBAL TRUE)
  # Our own warnings and linters must see the headers, and those of other projects need not.
  if(PROJECT_IS_TOP_LEVEL)
    set_target_properties(${library} PROPERTIES SYSTEM OFF)
  endif()
endforeach()
